// The default method's stages that use Newton's method. They need a tape, and have no twins.
#pragma once

#include "branching.h"
#include "mica_sqp.h"

namespace torchmica::mica_sqp {

constexpr Index MOST_TREES = 1U << 20U;
// The ages at which Newton's method takes a search over: where there are kinks, and where the SQP is slow.
constexpr Index KINK_AGE = 4, SLOW_AGE = 20, SLOW_AGE_PER_VARIABLE = 3;

inline StepReport end_search(const Run& run, Index i, const NewtonResult& found, double* x, const Memory& memory) {
    const bool is_feasible = found.grade.feasible();
    copy(run.search(i).x, x, run.task.n);
    archive_if_best(run, found, x, memory);
    const double predicted_decrease = is_feasible && newton::has_arrived(found.ending) ? 0.0 : INFINITE;
    return {{x, 1}, found.grade, predicted_decrease, found.resolution, !is_feasible, true};
}

// `visit(run, i, k)` gets each search, as number i of its run and k of the block, until its run meets the target.
template <class Visit>
void for_each_search(const Block& block, Visit visit) {
    for (Index k = 0, count = block.runs.front().roles.count; k < block.size() * count; ++k) {
        const Run& run = block.runs[k / count];
        if (!block.meets_target(run.archive.grade(0))) visit(run, k % count, k);
    }
}

inline bool needs_newton(const Recording& recording, const Run& run, Index i, const StepReport& report) {
    const Search search = run.search(i);
    if (*search.restoring || run.roles.idle[i]) return false;
    // Newton's method can start outside the functions' domain, if it has the domain's edges as constraints.
    if (!is_finite(report.found.f)) return !run.archive.grade(0).feasible() && recording.with_edges() != nullptr;
    if (report.blocked) return false;
    const bool is_slow = *search.age == SLOW_AGE + SLOW_AGE_PER_VARIABLE * run.task.n || *search.stalls >= MOST_STALLS;
    if (is_slow) return recording.structure() != nullptr;
    if (!(report.ended || *search.age % KINK_AGE == 0) || !recording.may_have_kinks()) return false;
    const newton::Structure* structure = recording.structure();
    if (structure == nullptr || structure->lifted.has_kinks) return structure != nullptr;
    return (report.ended && run.roles.leading[i]) || structure->meets_kink(search.previous, search.x, run.params);
}

// An SQP iteration, after which Newton's method finishes the searches that are slow or have met a kink.
inline void step_and_finish(const Block& block, Memory memory) {
    const Index n = block.task().n;
    search_and_review(block, memory, [&](StepReport* reports, double* found) {
        sqp_step(block, reports, found, memory);
        double* x = memory.reals(n);
        for_each_search(block, [&](const Run& run, Index i, Index k) {
            if (!needs_newton(*block.functions->recording, run, i, reports[k])) return;
            const NewtonResult end =
                newton_search(block, run, i, run.roles.leading[i] ? POLISHING_PUSH : TAKEOVER_PUSH, x, memory);
            const Grade<> with_margin = {end.grade.f - PETTY_GAIN * end.resolution, end.grade.infeasibility, 0.0};
            if (!end.grade.feasible() || !with_margin.beats(reports[k].found)) return;
            copy(found + k * n, x, n);
            reports[k] = end_search(run, i, end, found + k * n, memory);
        });
    });
}

// Each search runs to its end by Newton's method.
inline void newton_step(const Block& block, Memory memory) {
    const Index n = block.task().n;
    if (!block.functions->recording->is_sparse()) Arguments::refuse("recording", "is not sparse");
    search_and_review(block, memory, [&](StepReport* reports, double* found) {
        for (Index k = 0, count = block.runs.front().roles.count; k < block.size() * count; ++k) {
            reports[k] = {
                {block.runs[k / count].search(k % count).x, 1}, NewtonResult().grade, INFINITE, 0.0, false, false};
        }
        for_each_search(block, [&](const Run& run, Index i, Index k) {
            double* x = found + k * n;
            const bool polishes = run.roles.leading[i] && !*run.search(i).restoring;
            reports[k] = end_search(
                run, i, newton_search(block, run, i, polishes ? POLISHING_PUSH : FRESH_PUSH, x, memory), x, memory);
        });
    });
}

// Search one branch-and-bound tree. A finished tree counts as a search that has confirmed the best point.
inline void branch(const Block& block, Memory memory) {
    if (block.functions->recording->structure() == nullptr) return;
    const Index n = block.task().n, every = block.task().is_sparse ? 1 : BRANCH_EVERY;
    double *start = memory.reals(n), *reach = memory.reals(n);
    for (const Run& run : block.runs) {
        const Index number = 1 + std::clamp<Index>(run.counts[0] / every, 0, MOST_TREES);
        scatter(run.task, run.key, 0, 1, {start, 1}, reach);
        const Index nodes = (TREE_NODES + run.task.integers) * luby(number);
        if (Tree(block, run, memory).search(number == 1 && run.task.x0_count > 0 ? run.task.x0 : start, nodes)) {
            ++*run.evidence.tried;
            ++*run.evidence.hits;
            *run.evidence.claimed = *run.evidence.claimed || run.task.is_sparse;
        }
        run.key.next();
    }
}

}  // namespace torchmica::mica_sqp
