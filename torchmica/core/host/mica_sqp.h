// The twins of the stages in methods/default.
#pragma once

#include "../kernels/search/integers.h"
#include "../kernels/search/solvers/sqp.h"
#include "branching.h"
#include "imperial.h"

namespace torchmica::mica_sqp {

constexpr Index CACHED_NUMBERS = 16384;  // that the searches of one group may hold in their matrices
constexpr Index MOST_TREES = 1U << 20U;
// The ages at which Newton's method takes a search over: where there are kinks, and where the SQP is slow.
constexpr Index KINK_AGE = 4, SLOW_AGE = 20, SLOW_AGE_PER_VARIABLE = 3;

// The searches of a block, from number `first` on, that are linearised and evaluated together.
struct Group {
    const Block* block;
    Index first, count;

    Index each_run() const { return block->runs.front().roles.count; }
    const Run& run(Index i) const { return block->runs[(first + i) / each_run()]; }
    Index place(Index i) const { return (first + i) % each_run(); }
    Search search(Index i) const { return run(i).search(place(i)); }
    Layout layout(Index points) const { return {count * points, points, each_run(), first}; }
};

// A callback wants all searches at once. A recording wants enough to fill its lanes, and no more than stay in the
// cache.
inline Index group_size(const Block& block) {
    const Index all = block.size() * block.runs.front().roles.count, n = block.task().n;
    if (block.functions->recording == nullptr) return all;
    const Index fitting = CACHED_NUMBERS / (n * (4 * n + 3 * side_count(block.task())));
    return std::min(all, fitting >= VECTORS_AT_ONCE * LANES ? VECTORS_AT_ONCE * LANES : LANES);
}

template <class Work>
void for_each_group(const Block& block, Work work) {
    const Index all = block.size() * block.runs.front().roles.count, size = group_size(block);
    for (Index first = 0; first < all; first += size) work(Group{&block, first, std::min(size, all - first)});
}

// `reach` is [runs, countries, n].
inline void create_empires(const Block& block, bool with_x0, double* reach, Memory memory) {
    const Index count = block.runs.front().countries.count, n = block.task().n;
    const auto propose = [&](const Run& run, const Trials& trials) {
        for (Index i = 0; i < count; ++i, reach += n) scatter(run.task, run.key, i, count, trials.point(i), reach);
        if (with_x0) run.task.put_x0(trials);
    };
    block.try_points(count, memory, propose,
                     [&](const Run& run, const Trials& trials) { populate(run, trials, memory); });
}

inline void init(const Block& block, Memory memory) {
    const Index size = block.runs.front().countries.count * block.task().n;
    double* reach = memory.reals(block.size() * size);
    imperial::start_keys(block);
    create_empires(block, true, reach, memory);
    for (Index k = 0; k < block.size(); ++k) begin_searches(block.runs[k], reach + k * size, memory);
}

inline void restart(const Block& block, Memory memory) {
    double* reach = memory.reals(block.size() * block.runs.front().countries.count * block.task().n);
    create_empires(block, false, reach, memory);
    for (const Run& run : block.runs) run.key.next();
}

inline void regroup(const Block& block, Memory memory) {
    const OldSearches old = read_old_searches(*block.settings, block.task());
    for (const Run& run : block.runs) torchmica::regroup(run, old, memory);
}

inline void count_long_era(const Block& block, Memory /*memory*/) {
    for (const Run& run : block.runs) ++*run.evidence.eras_without_gain;
}

inline void assimilate(const Block& block, Memory memory) {
    const auto propose = [](const Run& run, const Trials& trials) {
        explore(run.task, run.key, run.countries, run.empires, run.rates, trials);
    };
    block.try_points(block.runs.front().countries.count, memory, propose, [](const Run& run, const Trials& trials) {
        select_trials(run.task, run.key, run.countries, run.rates, run.units, trials);
        exchange(run.countries, run.empires);
        run.key.next();
    });
}

// One iteration of every search. The `reports` point into `found` [searches, n].
inline void sqp_step(const Block& block, StepReport* reports, double* found, Memory memory) {
    const Index n = block.task().n, size = group_size(block), entries = block.task().rows() * n;
    const Trials start = block.trials(size, memory), plain = block.trials(size, memory);
    const Trials arc = block.trials(size * RUNGS, memory);
    double *scales = memory.reals(size * n), *jacobians = memory.reals(size * entries);
    auto* steps = memory.take<SqpStep>(size);
    for (Index i = 0; i < size; ++i) new (steps + i) SqpStep(block.task(), memory);
    const auto halt = [&] { return block.watch->is_late(); };
    for_each_group(block, [&](const Group& group) {
        for (Index i = 0; i < group.count; ++i)
            steps[i].begin(group.run(i).task, group.search(i), start.from(i), scales + i * n);
        block.linearise(start, group.layout(1), scales, jacobians, memory);
        for (Index i = 0; i < group.count; ++i) {
            steps[i].propose_step(start.from(i), jacobians + i * entries, plain.from(i), memory, halt);
        }
        block.evaluate(plain, group.layout(1), memory);
        for (Index i = 0; i < group.count; ++i) steps[i].propose_arc(plain.from(i), arc.from(i * RUNGS), memory);
        block.evaluate(arc, group.layout(RUNGS), memory);
        for (Index i = 0, k = group.first; i < group.count; ++i, ++k) {
            reports[k] = steps[i].finish(start.from(i), plain.from(i), arc.from(i * RUNGS), found + k * n);
        }
    });
}

inline void evaluate_only(const Block& block, StepReport* reports, Memory memory) {
    const Index count = block.runs.front().roles.count;
    const auto propose = [&](const Run& run, const Trials& trials) {
        for (Index i = 0; i < count; ++i) {
            for (Index j = 0; j < run.task.n; ++j) trials.point(i)[j] = run.searches.x[i * run.task.n + j];
        }
    };
    block.try_points(count, memory, propose, [&](const Run& run, const Trials& trials) {
        for (Index i = 0; i < count; ++i) *reports++ = evaluate_only(run.task, run.search(i), trials.values_at(i));
    });
}

// `advance(reports, found)` moves the searches. The `reports` [searches] point into `found` [searches, n].
template <class Advance>
void search_and_review(const Block& block, Memory& memory, Advance advance) {
    const Index count = block.runs.front().roles.count;
    for (const Run& run : block.runs) {
        for (Index i = 0; run.task.integers == 0 && i < count; ++i) {
            if (run.roles.idle[i]) launch(run, i);
        }
    }
    auto* reports = memory.take<StepReport>(block.size() * count);
    advance(reports, memory.reals(block.size() * count * block.task().n));
    for (Index k = 0; k < block.size(); ++k) end_cycle(block.runs[k], reports + k * count, memory);
}

inline void step(const Block& block, Memory memory) {
    search_and_review(block, memory, [&](StepReport* reports, double* found) {
        const bool only_integers = block.task().integers == block.task().n;
        only_integers ? evaluate_only(block, reports, memory) : sqp_step(block, reports, found, memory);
    });
}

// A feasible point of a Newton search enters the archive at once, so that the review then counts it as a hit.
inline void keep(const Run& run, const Found& found, double* x, const Memory& memory) {
    const Grade<> best = run.archive.grade(0);
    if (!found.grade.feasible() || !found.grade.beats(best)) return;
    update_archive(run.archive, 1, [&](Index) { return Offer{{x, 1}, found.grade}; }, memory);
    *run.evidence.resolution = finite_or_zero(found.resolution);
    run.evidence.after(run.task.precision, best, found.grade);
    *run.evidence.claimed = *run.evidence.claimed || newton::has_arrived(found.ending);
}

inline StepReport end_search(const Run& run, Index i, const Found& found, double* x, const Memory& memory) {
    const bool is_feasible = found.grade.feasible();
    copy(run.search(i).x, x, run.task.n);
    keep(run, found, x, memory);
    return {{x, 1},           found.grade,  is_feasible && newton::has_arrived(found.ending) ? 0.0 : INFINITE,
            found.resolution, !is_feasible, true};
}

// `visit(run, i, k)` gets each search, as number i of its run and k of the block, until its run meets the target.
template <class Visit>
void for_each_search(const Block& block, Visit visit) {
    for (Index k = 0, count = block.runs.front().roles.count; k < block.size() * count; ++k) {
        const Run& run = block.runs[k / count];
        if (!block.meets_target(run.archive.grade(0))) visit(run, k % count, k);
    }
}

inline bool wants_newton(const Recording& recording, const Run& run, Index i, const StepReport& report) {
    const Search search = run.search(i);
    if (*search.restoring || run.roles.idle[i]) return false;
    // With the edges of the functions' domain as constraints, it can start beyond them.
    if (!is_finite(report.found.f)) return !run.archive.grade(0).feasible() && recording.with_edges() != nullptr;
    if (report.blocked) return false;
    const bool is_slow = *search.age == SLOW_AGE + SLOW_AGE_PER_VARIABLE * run.task.n || *search.stalls >= MOST_STALLS;
    if (is_slow) return recording.structure() != nullptr;
    if (!(report.ended || *search.age % KINK_AGE == 0) || !recording.may_have_kinks()) return false;
    const newton::Structure* structure = recording.structure();
    if (structure == nullptr || structure->lifted.has_kinks) return structure != nullptr;
    return (report.ended && run.roles.leading[i]) || structure->meets_kink(search.previous, search.x, run.params);
}

// An SQP iteration, after which Newton's method finishes the searches that the SQP would not.
inline void step_and_finish(const Block& block, Memory memory) {
    const Index n = block.task().n;
    search_and_review(block, memory, [&](StepReport* reports, double* found) {
        sqp_step(block, reports, found, memory);
        double* x = memory.reals(n);
        for_each_search(block, [&](const Run& run, Index i, Index k) {
            if (!wants_newton(*block.functions->recording, run, i, reports[k])) return;
            const Found end =
                newton_search(block, run, i, run.roles.leading[i] ? POLISHING_PUSH : TAKEN_PUSH, x, memory);
            const Grade<> hoped = {end.grade.f - PETTY_GAIN * end.resolution, end.grade.infeasibility, 0.0};
            if (!end.grade.feasible() || !hoped.beats(reports[k].found)) return;
            copy(found + k * n, x, n);
            reports[k] = end_search(run, i, end, found + k * n, memory);
        });
    });
}

// Each search goes all the way by Newton's method.
inline void newton_step(const Block& block, Memory memory) {
    const Index n = block.task().n;
    if (block.functions->recording->structure() == nullptr) Arguments::refuse("recording", "has no structure");
    search_and_review(block, memory, [&](StepReport* reports, double* found) {
        for (Index k = 0, count = block.runs.front().roles.count; k < block.size() * count; ++k) {
            reports[k] = {{block.runs[k / count].search(k % count).x, 1}, Found().grade, INFINITE, 0.0, false, false};
        }
        for_each_search(block, [&](const Run& run, Index i, Index k) {
            double* x = found + k * n;
            const bool polishes = run.roles.leading[i] && !*run.search(i).restoring;
            reports[k] = end_search(
                run, i, newton_search(block, run, i, polishes ? POLISHING_PUSH : FRESH_PUSH, x, memory), x, memory);
        });
    });
}

// One tree. If it is finished, it counts as a search that has found the best level.
inline void branch(const Block& block, Memory memory) {
    if (block.functions->recording->structure() == nullptr) return;
    const Index n = block.task().n, every = block.task().is_sparse ? 1 : BRANCH_EVERY;
    double *start = memory.reals(n), *reach = memory.reals(n);
    for (const Run& run : block.runs) {
        const Index number = 1 + std::clamp<Index>(run.counts[0] / every, 0, MOST_TREES);
        scatter(run.task, run.key, 0, 1, {start, 1}, reach);
        const auto keep_whole = [&](const Found& found, double* x, const Memory& free) { keep(run, found, x, free); };
        const Index nodes = (TREE_NODES + run.task.integers) * luby(number);
        if (Tree(block, run, memory)
                .search(number == 1 && run.task.x0_count > 0 ? run.task.x0 : start, nodes, keep_whole)) {
            ++*run.evidence.tried;
            ++*run.evidence.hits;
            *run.evidence.claimed = *run.evidence.claimed || run.task.is_sparse;
        }
        run.key.next();
    }
}

inline void step_without_gradient(const Block& block, Memory memory) {
    for (const Run& run : block.runs) {
        compete(run, memory);
        offer(run, run.countries, memory);
    }
}

inline void move_integers(const Block& block, Memory memory) {
    const Index n = block.task().n, size = group_size(block), entries = block.task().rows() * n;
    const Trials start = block.trials(size, memory);
    double *scales = memory.reals(size * n), *jacobians = memory.reals(size * entries);
    bool *dives = memory.flags(size), *must_move = memory.flags(size);
    const auto halt = [&] { return block.watch->is_late(); };
    for_each_group(block, [&](const Group& group) {
        for (Index i = 0; i < group.count; ++i) {
            const Run& run = group.run(i);
            const Index place = group.place(i);
            const bool free = is_free(run.roles, place);
            must_move[i] = free && launch(run, place).seen;
            dives[i] = free && !run.roles.leading[place];
            const Search search = run.search(place);
            search.scale(run.task, scales + i * n);
            for (Index j = 0; j < n; ++j) start.point(i)[j] = search.x[j];
        }
        block.linearise(start, group.layout(1), scales, jacobians, memory);
        for (Index i = 0; i < group.count; ++i) {
            if (!dives[i]) continue;
            dive(group.run(i).task, group.run(i).key, group.place(i), group.search(i).x, scales + i * n, must_move[i],
                 start.values_at(i), jacobians + i * entries, memory, halt);
        }
    });
    for (const Run& run : block.runs) run.key.next();
}

inline void try_neighbours(const Block& block, Memory memory) {
    const Points points = make_points(memory, neighbour_count(block.task()), block.task().n);
    const auto propose = [](const Run& run, const Trials& trials) {
        neighbours(run.task, run.key, run.archive.point(0), trials);
    };
    block.try_points(points.count, memory, propose, [&](const Run& run, const Trials& trials) {
        adopt(run.task, points, trials);
        offer(run, points, memory);
    });
}

}  // namespace torchmica::mica_sqp
