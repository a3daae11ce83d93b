// What a launch is given. The host's core fills it in, so it holds only numbers and addresses on the GPU.
#pragma once

#include "../kernels/operators/local_search.h"
#include "../kernels/search/integers.h"
#include "../kernels/search/launch.h"
#include "../kernels/search/solvers/line_search.h"
#include "../kernels/tape.h"

namespace torchmica::cuda {

// A block of threads works on one run. It is one warp, since the default method has few countries and searches.
constexpr Index THREADS = 32;

struct Plan {
    const Cycle* cycles;
    Index count;
    const Stage* stages;
};

struct Program {
    const Instruction* steps;
    Index count;
};

// The settings of the published methods.
struct Settings {
    double phi, tau, sigma, beta, gamma;
    bool reform, keep_feasible;
};

// How many doubles of scratch memory a block needs.
struct ScratchSizes {
    Index common;  // shared by its threads
    Index own;     // for each thread's arrays, and as many again for its interleaved vectors
    Index slots;   // for each thread's replay of the tape

    KERNEL Index total() const { return common + THREADS * (2 * own + slots); }
};

// Enough for any stage; a kernel that asks for more is stopped.
KERNEL ScratchSizes scratch_sizes(const Run& run, Index slots) {
    constexpr Index RECORD = 16;  // numbers that hold a point's grades, or a report or an offer of it
    const Index n = run.task.n, rows = side_count(run.task) + 1, point = n + rows + RECORD;
    const Index neighbours = run.task.integers == n ? neighbour_count(run.task) : 0;
    const Index points = run.countries.count + run.roles.count + neighbours + THREADS * LADDER_RUNGS;
    return {2 * points * point + THREADS * (n + 1) * point, 3 * (n + RECORD) * point, slots};
}

struct Job {
    Runs runs;
    RunLog log;
    Plan plan;
    Program values, slopes;
    bool has_gradient, by_differences;
    Settings settings;
    Index seed[2];
    OldSearches old;
    ScratchSizes scratch;
};

}  // namespace torchmica::cuda
