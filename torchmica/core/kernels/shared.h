// Written by tools/write_shared_header.py. Do not edit it: change the Python source, and run `make header`.
// Each value is explained where Python defines it.
#pragma once

#include "lanes.h"

// clang-format off
namespace torchmica {

// base/rng.py
constexpr std::uint32_t STRIDE = 1640531527;

// model/task.py
constexpr double OPEN_REACH = 100.0, FAR_BOUND = 0.01, VERY_WIDE = 100000000.0;

// operators/archive.py
constexpr Index SLOTS = 16, CROWDING = 6;

// operators/assimilation.py
constexpr Index MOVE = 667683405, PLANE = 3249745280;
constexpr double LEAST_NORMAL = 1e-12;

// operators/local_search.py
constexpr Index LADDER_RUNGS = 8, ZOOMS = 2, ZOOM_PARTS = 3, ZOOM_POINTS = 4;
constexpr double RUNG_RATIO = 10.0;

// search/exploration.py
constexpr Index EXPLORE = 1223399770;
constexpr double PULL = 0.05, RENEWAL = 0.1, LEAST_DIFFERENCE = 0.1;

// search/horizon.py
constexpr double HORIZON = 1000000000000000.0, BEYOND_GIVEN = 1000.0;

// search/integers.py
constexpr Index DIVE = 2528838720, NEIGHBOURS = 3833292244, MOST_ROUNDS = 6, NEIGHBOUR_STEPS = 4,
    MOST_NEIGHBOURS = 1000;
constexpr double DIVE_PENALTY = 1000.0, DIVE_ACCURACY = 0.0001, WHOLE_ENOUGH = 0.02, MOST_HELD = 0.8, JITTER = 0.2,
    FLATTEST_DECADE = -3.0, CURVATURE_DECADES = 4.0;

// search/launch.py
constexpr Index RESTORE_AFTER = 16, LEADING_AGE = 1073741824;

// search/review.py
constexpr double SAME_LEVEL = 1825676.8549175942, PETTY_GAIN = 100.0, REAL_APPROACH = 0.98, HOPELESS = 1e-06,
    SAME_CONFLICT = 4.0;
constexpr Index FIRST_JUDGED = 2, AGE = 40, AGE_PER_VARIABLE = 4, LEADER_LONGEVITY = 5;

// search/starts.py
constexpr Index SCATTER = 2080001652, LAUNCH = 2042058741;
constexpr double OPEN_SHARE = 0.5, PLAIN_SHARE = 0.1, MANY_DECADES = 100000.0, BY_DECADES = 0.7,
    NEAREST_DECADE = -1.0, OPEN_DECADES = 4.0, UNZOOMED = 0.8, ZOOM_DECADES = 6.0, RANDOM = 0.6, HOP = 0.87,
    INTEGER_RANDOM = 0.25, INTEGER_BEST = 0.7, INTEGER_OWN = 0.9, MOST_REDRAWN = 0.6;

// search/stopping.py
constexpr double UNANIMOUS_TRIES = 0.5, UNANIMOUS_SHARE = 0.875, CONFIRMED_HITS = 0.125, CONFLICT_SHARE = 0.5;
constexpr Index CONFIRMED_TRIES = 2, LEAST_HITS = 3, HOPELESS_TRIES = 8, ERAS_WITHOUT_GAIN = 4;

// search/solvers/bfgs.py
constexpr double FIRST_STEPS = 3.0, DAMPING = 0.2, FIRST_SHRINK = 0.1, FIRST_GROWTH = 1000000.0, SHRINK = 0.3,
    GROWTH = 100.0, GROWTH_SHARE = 0.5;

// search/solvers/line_search.py
constexpr Index RUNGS = 4;
constexpr double KEEP_OFF = 0.01, SHORT_OF_STEP = 1e-10, SHORT_OF_MOVE = 1e-07;

// search/solvers/linearisation.py
constexpr Index NORM_POWER = 128;
constexpr double FLOAT32_POWER = 0.2;

// search/solvers/qp.py
constexpr double BOUND_PENALTY = 10000.0;

// search/solvers/rounding.py
constexpr double NEAR_ZERO = 0.0001, AIM_INSIDE = 8.0, MERIT_NOISE = 4.0, RESOLUTION = 8.0, FORGIVEN = 64.0,
    STILL_OF_X = 1000.0, STILL_OF_SIZE = 10.0, CURVATURE_POWER = 1.7, SMALL_OBJECTIVE = 0.001;

// search/solvers/searches.py
constexpr double FIRST_PENALTY = 30.0;

// search/solvers/sqp.py
constexpr Index EVALUATIONS = 5, RESET_STALLS = 2, MOST_STALLS = 5;
constexpr double WEIGHT_MEMORY = 0.3, EDGE_BACK = 0.001, UNMET = 1e-09, AT_PENALTY = 0.9, NO_HEADWAY = 0.97,
    NEGLIGIBLE = 0.1, FINISHING = 1e-05, PENALTY_GROWTH = 10.0, PENALTY_SHRINK = 0.3, MOST_PENALTY = 10000000.0,
    RADIUS_STEPS = 3.0, RADIUS_SHRINK = 30.0, RADIUS_FAILURE = 0.001, MOST_RADIUS = 10.0, LEAST_RADIUS = 100.0,
    SPENT_RADIUS = 100000.0, FAR_FROM_FEASIBLE = 0.001;

// search/solvers/subproblem.py
constexpr double ACCURACY = 1e-08, FLAT_ROW = 1e-06, LEAST_DISTANCE = 1e-09, CURVATURE_SHARE = 0.01,
    WEIGHT_SAFETY = 1.5, LEAST_WEIGHT = 1e-06;

// search/solvers/trust_region.py
constexpr Index ROUNDS = 8, RESCALED_AGE = 10, RESCALED_AGE_PER_VARIABLE = 2;
constexpr double REJECTED_RADIUS = 0.16666666666666666;

// core/library.py
constexpr Index MESSAGE_BYTES = 1024;

// operators/counting.py
constexpr Index SAMPLE = 4044060355;

// methods/imperial.py
constexpr Index DEAL = 3825123606, CONTEST = 27876533;

// methods/mica.py
constexpr Index LADDER = 935181349;

// methods/default/population.py
constexpr Index RATES = 1154788156;
constexpr double SIGMA = 0.1;

// methods/default/schedule.py
constexpr Index BRANCH_EVERY = 8;

// driver/engines/core.py
constexpr Index PAUSED = -1;

// driver/runs/unbounded.py
constexpr double ABYSS_POWER = 0.75;

// optimality/implicit.py
constexpr double LEAST_FORCE = 0.45, MOST_SLOPE = 0.33, LEAST_INDEPENDENCE = 0.7, LEAST_CURVATURE = 0.6;

// optimality/kkt.py
constexpr double WIDE_BOX = 1000.0, SHARE_OF_BOX = 0.001;
constexpr Index NEAR_ROUNDINGS = 4, MOST_SWEEPS = 30, BLOCK_SWEEPS = 10, REFINEMENTS = 4;

// base/status.py, core/callbacks.py and core/library.py
constexpr Index RUNNING = 0, CONVERGED = 1, TARGET = 2, MAX_CYCLES = 3, MAX_EVALS = 4, MAX_TIME = 5, CALLBACK = 6,
    INTERRUPTED = 7, ERROR = 8, INFEASIBLE = 9, NOT_FINITE = 10, UNBOUNDED = 11;
enum class Wanted : std::uint8_t { VALUES = 0, JACOBIANS = 1, STEEPEST_SLOPES = 2 };
enum class Failure : std::uint8_t { NONE = 0, CALLBACK = 1, REFUSED = 2, TOO_LONG = 3, NO_MEMORY = 4 };
enum class Dtype : std::uint8_t { OTHER = 0, FLOAT64 = 1, INT64 = 2, UINT64 = 3, UINT8 = 4, BOOL = 5 };
// NOLINTNEXTLINE(performance-enum-size): the plan is an array of int64
enum class Stage : Index { IMPERIAL_INIT, MICA_STEP, ICA_STEP, MICASQP_INIT, ASSIMILATE, STEP, STEP_WITHOUT_GRADIENT,
    MOVE_INTEGERS, TRY_NEIGHBOURS, RESTART, REGROUP, COUNT_LONG_ERA, TRUST_REGION, STEP_AND_FINISH, NEWTON_STEP,
    BRANCH, MICA_ASSIMILATE, ICA_ASSIMILATE, EXCHANGE, LOCAL_SEARCH, MICA_COMPETE, ICA_COMPETE, COUNT };

// tape/nodes.py
#define TORCHMICA_OPERATIONS CONSTANT, VARIABLE, PARAMETER, NEGATE, ABS, SQRT, EXP, LOG, SIN, COS, TAN, ASIN, ACOS, \
    ATAN, SINH, COSH, TANH, ASINH, ACOSH, ATANH, EXPM1, LOG1P, ERF, ERFC, ERFINV, LGAMMA, DIGAMMA, TRIGAMMA, FLOOR, \
    ROUND, SIGN, TO_FLOAT32, ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, ATAN2, FMOD, MAXIMUM, MINIMUM, LESS, LESS_EQUAL, \
    EQUAL, WITH_SLOPE_OF, WHERE, DOT, SORTED, PICK
struct Operation { int operands; char trends[4]; bool bends[3]; };
constexpr Operation OPERATIONS[] = {{0, "000", {false, false, false}}, {0, "000", {false, false, false}},
    {0, "000", {false, false, false}}, {1, "-00", {false, false, false}}, {1, "?00", {false, false, false}},
    {1, "+00", {true, false, false}}, {1, "+00", {true, false, false}}, {1, "+00", {true, false, false}},
    {1, "?00", {true, false, false}}, {1, "?00", {true, false, false}}, {1, "?00", {true, false, false}},
    {1, "+00", {true, false, false}}, {1, "-00", {true, false, false}}, {1, "+00", {true, false, false}},
    {1, "+00", {true, false, false}}, {1, "?00", {true, false, false}}, {1, "+00", {true, false, false}},
    {1, "+00", {true, false, false}}, {1, "+00", {true, false, false}}, {1, "+00", {true, false, false}},
    {1, "+00", {true, false, false}}, {1, "+00", {true, false, false}}, {1, "+00", {true, false, false}},
    {1, "-00", {true, false, false}}, {1, "+00", {true, false, false}}, {1, "?00", {true, false, false}},
    {1, "?00", {true, false, false}}, {1, "?00", {true, false, false}}, {1, "000", {false, false, false}},
    {1, "000", {false, false, false}}, {1, "000", {false, false, false}}, {1, "+00", {false, false, false}},
    {2, "++0", {false, false, false}}, {2, "+-0", {false, false, false}}, {2, "??0", {false, true, false}},
    {2, "??0", {false, true, true}}, {2, "??0", {true, true, true}}, {2, "??0", {true, true, true}},
    {2, "??0", {false, false, false}}, {2, "++0", {false, false, false}}, {2, "++0", {false, false, false}},
    {2, "000", {false, false, false}}, {2, "000", {false, false, false}}, {2, "000", {false, false, false}},
    {2, "0?0", {false, false, false}}, {3, "0??", {false, false, false}}, {0, "000", {false, false, false}},
    {0, "000", {false, false, false}}, {2, "+00", {false, false, false}}};

// core/state.py
#define TORCHMICA_SEARCHES(FIELD) FIELD(double, x, task.n) FIELD(double, previous, task.n) \
    FIELD(double, reach, task.n) FIELD(double, hessian, task.hessian_size()) FIELD(double, slope, task.n) \
    FIELD(double, multipliers, side_count(task)) FIELD(double, weights, side_count(task)) FIELD(double, radius, 1) \
    FIELD(double, penalty, 1) FIELD(double, objective_scale, 1) FIELD(Index, age, 1) FIELD(Index, stalls, 1) \
    FIELD(bool, avoids_bounds, 1) FIELD(bool, restoring, 1)
#define TORCHMICA_ROLES(FIELD) FIELD(bool, idle, 1) FIELD(bool, independent, 1) FIELD(bool, leading, 1) \
    FIELD(bool, blocked, 1)
#define TORCHMICA_EVIDENCE(FIELD) FIELD(double, level, 1) FIELD(double, resolution, 1) FIELD(bool, claimed, 1) \
    FIELD(Index, tried, 1) FIELD(Index, hits, 1) FIELD(Index, eras_without_gain, 1)

}  // namespace torchmica
// clang-format on
