// The default method's Newton searches, which need a tape's structure and so have no twin.
#pragma once

#include "../kernels/search/solvers/sqp.h"
#include "../newton/descent.h"
#include "../newton/working_set.h"
#include "block.h"

namespace torchmica {

// How far a search is first pushed from its bounds, as a share of the scales: from a new start, from an SQP's point,
// and from the best point.
constexpr double FRESH_PUSH = 1e-2, TAKEOVER_PUSH = 1e-3, POLISHING_PUSH = 1e-6;
// A search may take so many iterations, and so many more times the square root of its number of variables.
constexpr Index ITERATIONS = 150, ITERATIONS_PER_ROOT = 15;
// The largest scale of a variable near 0. A wide box says little, and a push in its units would undo a good start.
constexpr double MOST_REACH = 1;
constexpr double ON_BOUND = 1e-9;  // a variable within this share of its scale from a bound is put on it

constexpr double ROUGH_ACCURACY = 1e-7;  // of a descent that only has to show which variables should move
constexpr std::uint32_t BARRIER = purpose("barrier");
// This share of the later searches begins with the full barrier. The others' is weaker by up to so many decades.
constexpr double STRONG_SHARE = 0.2, BARRIER_DECADES = 7;

struct NewtonResult {
    Grade<> grade = {INFINITE, INFINITE, INFINITE};
    double resolution = 0;
    newton::Ending ending = newton::Ending::STUCK;
};

// What a run may still spend within `max_evals`, beside the fixed cost of its cycle.
struct Budget {
    static constexpr Index SPARE_EVALUATIONS = 12, SPARE_JACOBIANS = 2;  // kept back for work after the last check

    const Block& block;
    const Run& run;

    bool affords(Index nfev, Index njev) const {
        const Index more = nfev + SPARE_EVALUATIONS + run.task.n * (njev + SPARE_JACOBIANS);
        return run.spent() + static_cast<double>(more) <= block.allowance;
    }

    void charge(Index nfev, Index njev) const {
        run.counts[1] += nfev;
        run.counts[2] += njev;
    }
};

// Runs one descent, and keeps the best point by the tape's own values.
class NewtonSearch {
   public:
    // `x` [n] gets the best point.
    NewtonSearch(const Block& block, const Run& run, double* x, Memory memory)
        : block_(block), run_(run), budget_{block, run}, x_(x), trial_(block.trials(1, memory)), memory_(memory) {}

    // The barrier's first weight is that `share` of the objective's scale.
    NewtonResult descend(const newton::Start& start, double share) {
        const Recording& recording = *block_.functions->recording;
        copy(x_, start.x, run_.task.n);
        const bool has_failed_at_edge = recording.has_working_sets() ? minimise_in_rounds(start, share)
                                                                     : minimise(*recording.structure(), start, share);
        if (has_failed_at_edge && recording.with_edges() != nullptr && recording.with_edges() != recording.structure())
            minimise(*recording.with_edges(), start, share);
        return found_;
    }

    bool is_cancelled() const { return block_.cancellation->is_cancelled(); }

    bool must_stop(const newton::Barrier& barrier) const {
        return barrier.linearisations >= most_iterations_ || block_.meets_target(found_.grade) || is_cancelled() ||
               !budget_.affords(barrier.evaluations, barrier.linearisations);
    }

    // In a working set, one evaluation of the whole tape can cost more than the descent, so only its end is offered.
    void visit(const newton::Barrier& barrier, double /*gap*/) {
        if (set_ == nullptr && budget_.affords(barrier.evaluations, barrier.linearisations)) offer(barrier, 0);
    }

   private:
    // Tells whether it has failed at the edge of the functions' domain.
    bool minimise(const newton::Structure& structure, const newton::Start& start, double share) {
        if (!budget_.affords(2, 2)) return false;
        use(structure);
        newton::Barrier barrier(*structure_, start);
        found_.ending = newton::Descent<NewtonSearch>(barrier, *this).run(start.push, share);
        return conclude(barrier, start);
    }

    void use(const newton::Structure& structure) {
        structure_ = &structure;
        most_iterations_ = ITERATIONS + ITERATIONS_PER_ROOT * static_cast<Index>(std::sqrt(structure.variables));
    }

    // As `minimise`, by descents in a working set. They are rough until no further variable wants to join.
    bool minimise_in_rounds(const newton::Start& start, double share) {
        newton::WorkingSet set(start, run_.task.n, start.push < FRESH_PUSH);
        newton::Sweeps sweeps = block_.functions->recording->sweeps();
        bool is_rough = true, has_failed_at_edge = false;
        set_ = &set;
        try {
            for (bool goes_on = true; goes_on && budget_.affords(4, 4) && !block_.meets_target(found_.grade);) {
                const newton::Structure structure =
                    block_.functions->recording->restricted(set.places, set.size(), set.x.data());
                Task task = run_.task;
                task.n = set.size();
                const newton::Reals x = set.part_of(set.x.data()), low = set.part_of(start.low),
                                    high = set.part_of(start.high), reach = set.part_of(start.reach);
                const newton::Start part = {&task,       start.params, x.data(),  low.data(),
                                            high.data(), reach.data(), start.push};
                use(structure);
                newton::Barrier barrier(structure, part);
                const double accuracy = is_rough && !set.is_whole() ? ROUGH_ACCURACY : newton::FINAL_GAP * EPS;
                found_.ending = newton::Descent<NewtonSearch>(barrier, *this, accuracy).run(start.push, share);
                has_failed_at_edge = conclude(barrier, part);
                for (Index k = 0; k < set.size(); ++k) set.x[set.moving[k]] = barrier.at.w[k];
                if (set.is_whole() || found_.ending == newton::Ending::STOPPED) break;
                goes_on = let_more_in(barrier, sweeps, set) || std::exchange(is_rough, false);
                if (goes_on) found_.ending = newton::Ending::STOPPED;
            }
        } catch (const newton::TooLarge&) {
            found_.ending = newton::Ending::STUCK;
        }
        set_ = nullptr;
        return has_failed_at_edge;
    }

    // By the slopes of the Lagrangian, or of the violation if the set has too few variables to meet the constraints.
    bool let_more_in(const newton::Barrier& barrier, newton::Sweeps& sweeps, newton::WorkingSet& set) {
        const Task& task = run_.task;
        const std::vector<Id>& outputs = block_.functions->recording->outputs();
        sweeps.evaluate(set.x.data(), run_.params);
        budget_.charge(1, 1);
        newton::Reals weights(task.rows()), slopes(task.n);
        for (Index i = 0; i < task.m(); ++i) {
            const double value = sweeps.value(outputs[1 + i]), scale = barrier.scales[barrier.variables + i];
            if (task.residual(i, value) > task.tolerance[i] + newton::FLAT * scale)
                weights[1 + i] = value / scale / scale;
        }
        const bool has_arrived = newton::has_arrived(found_.ending) && largest_size(weights.data(), task.rows()) == 0;
        if (has_arrived) {
            weights[0] = 1;
            copy(weights.data() + 1, barrier.multipliers.data(), task.m());
        }
        sweeps.differentiate(outputs.data(), weights.data(), task.rows(), slopes.data());
        if (set.update(slopes, has_arrived)) return true;
        if (!has_arrived) set.take_all();
        return !has_arrived;
    }

    // Offer the point at which a descent has ended. Tells whether it has failed at the edge of the functions' domain.
    bool conclude(const newton::Barrier& barrier, const newton::Start& start) {
        found_.resolution = RESOLUTION * run_.task.precision.eps * barrier.magnitude;
        const bool has_arrived = newton::has_arrived(found_.ending);
        const Grade<> last = offer(barrier, has_arrived ? ON_BOUND : 0.0);
        // If the inequalities leave no interior, the optimum may be feasible only within their tolerance.
        const double near = same_level(run_.task.precision, last.f, found_.resolution);
        if (has_arrived && !last.feasible() && !(found_.grade.feasible() && found_.grade.f <= last.f + near))
            offer(barrier, 0, true);
        budget_.charge(barrier.evaluations, barrier.linearisations);
        if (!last.feasible() && largest_size(barrier.at.w.data(), start.task->n) > HORIZON) {
            restore_diverged(start, barrier.at.w.data());
            return false;
        }
        return barrier.has_met_edge && found_.ending != newton::Ending::OPTIMAL;
    }

    // A search that diverges never meets the constraints. To call the run unbounded, the standings need two points in
    // the archive: a feasible one, and one near the `end` that is feasible but for rounding. Restore both.
    void restore_diverged(const newton::Start& start, const double* end) {
        newton::Start far = start, near = start;
        far.x = end;
        far.push = POLISHING_PUSH;
        const Offer restored = {trial_.point(0), by_violation(run_.task.precision, restore(far))};
        if (!restored.grade.feasible()) update_archive(run_.archive, 1, [&](Index) { return restored; }, memory_);
        if (found_.grade.feasible()) return;
        newton::Reals x(start.x, start.x + start.task->n);  // after a diverging relaxation, this is far out too
        for (Index j = 0; j < start.task->n; ++j) {
            if (absolute(x[j]) > HORIZON) x[j] = clamp(0.0, start.low[j], start.high[j]);
        }
        near.x = x.data();
        restore(near);
    }

    Grade<> restore(const newton::Start& start) {
        if (!budget_.affords(2, 2)) return NewtonResult().grade;
        newton::Barrier barrier(*structure_, start);
        newton::Descent<NewtonSearch>(barrier, *this).restore_fully(start.push);
        budget_.charge(barrier.evaluations, barrier.linearisations);
        return offer(barrier, 0);
    }

    // Keep the barrier's point if it is the best so far, and return its grade. Variables within `near` of a bound are
    // put on it. Inequalities are forgiven only rounding, or their whole tolerance if it `is_lenient`.
    Grade<> offer(const newton::Barrier& barrier, double near, bool is_lenient = false) {
        const Task& task = run_.task;
        for (Index j = 0; j < task.n; ++j) {
            const Index k = set_ == nullptr ? j : set_->places[j];
            const double x = k == NONE ? set_->x[j] : barrier.at.w[k],
                         reach = k == NONE ? 0.0 : near * barrier.scales[k];
            trial_.point(0)[j] =
                task.confine(j, x - task.low[j] < reach ? task.low[j] : (task.high[j] - x < reach ? task.high[j] : x));
        }
        block_.functions->recording->values(trial_, 1, [&](Index) { return run_.params; }, memory_);
        budget_.charge(1, 0);
        const Grade<> grade = task.grade<double>(trial_.values_at(0), [&](Index i, double size) {
            const double forgiven =
                i < task.n_ineq && !is_lenient ? FORGIVEN * barrier.row_noise[i] * task.precision.eps / EPS : INFINITE;
            return size - at_most(task.tolerance[i], forgiven);
        });
        const double slack = near > 0 ? newton::FINAL_GAP * EPS * barrier.magnitude : 0.0;
        if (!Grade<>{grade.f - slack, grade.infeasibility, grade.violation}.beats(found_.grade)) return grade;
        found_.grade = grade;
        for (Index j = 0; j < task.n; ++j) x_[j] = trial_.point(0)[j];
        return grade;
    }

    const Block& block_;
    const Run& run_;
    const newton::Structure* structure_ = nullptr;
    const newton::WorkingSet* set_ = nullptr;  // if the barrier has only those variables
    Budget budget_;
    double* x_;
    Trials trial_;
    Memory memory_;
    NewtonResult found_;
    Index most_iterations_ = 0;
};

// Put a Newton search's point `x` in the archive if it is the best so far. The review then counts the search as a hit.
inline void archive_if_best(const Run& run, const NewtonResult& found, double* x, const Memory& memory) {
    const Grade<> best = run.archive.grade(0);
    if (!found.grade.feasible() || !found.grade.beats(best)) return;
    update_archive(run.archive, 1, [&](Index) { return Offer{{x, 1}, found.grade}; }, memory);
    *run.evidence.resolution = finite_or_zero(found.resolution);
    run.evidence.after(run.task.precision, best, found.grade);
    *run.evidence.claimed = *run.evidence.claimed || newton::has_arrived(found.ending);
}

// A strong barrier is the surest, but leads most starts to one optimum. So later searches also try weaker ones.
inline double first_barrier(const Run& run, Index i) {
    const double weakness = (run.key.uniform(BARRIER)[i] - STRONG_SHARE) / (1 - STRONG_SHARE);
    return run.counts[0] > 0 && weakness > 0 ? std::pow(10.0, -BARRIER_DECADES * weakness) : 1.0;
}

// From the point of search number `i`, with its integers held. `x` [n] gets the best point.
inline NewtonResult newton_search(const Block& block, const Run& run, Index i, double push, double* x, Memory memory) {
    const Task& task = run.task;
    const Search search = run.search(i);
    double *low = memory.reals(task.n), *high = memory.reals(task.n), *reach = memory.reals(task.n);
    for (Index j = 0; j < task.n; ++j) {
        low[j] = task.is_integer[j] ? search.x[j] : task.low[j];
        high[j] = task.is_integer[j] ? search.x[j] : task.high[j];
        reach[j] = task.is_sparse ? MOST_REACH : at_most(search.reach[j], MOST_REACH * at_least(task.units[j], 1.0));
    }
    const newton::Start start = {&task, run.params, search.x, low, high, reach, push};
    return NewtonSearch(block, run, x, memory).descend(start, push < FRESH_PUSH ? push : first_barrier(run, i));
}

}  // namespace torchmica
