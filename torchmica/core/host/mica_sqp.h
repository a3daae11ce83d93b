// The parts of the default method's stages that are a CPU's own. The searches take each step in groups, so that their
// points fill the lanes of one evaluation.
#pragma once

#include "../kernels/mica_sqp.h"
#include "block.h"

namespace torchmica {

constexpr Index CACHED_NUMBERS = 16384;  // that the searches of one group may hold in their matrices

// The searches of a block, from number `first` on, that are linearised and evaluated together.
struct Group {
    const Block* block;
    Index first, count;

    Index each_run() const { return block->runs.front().roles.count; }
    const Run& run(Index i) const { return block->runs[(first + i) / each_run()]; }
    Index place(Index i) const { return (first + i) % each_run(); }
    Search search(Index i) const { return run(i).search(place(i)); }
    PointLayout layout(Index points) const { return {count * points, points, each_run(), first}; }
};

// A callback takes all searches at once. A recording takes enough to fill its lanes, but no more than fit the cache.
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

// One iteration of every search. The `reports` point into `found` [searches, n].
inline void sqp_step(const Block& block, StepReport* reports, double* found, Memory memory) {
    const Index n = block.task().n, size = group_size(block), entries = block.task().rows() * n;
    const Trials start = block.trials(size, memory), plain = block.trials(size, memory);
    const Trials arc = block.trials(size * RUNGS, memory);
    double *scales = memory.reals(size * n), *jacobians = memory.reals(size * entries);
    auto* steps = memory.take<SqpStep>(size);
    for (Index i = 0; i < size; ++i) new (steps + i) SqpStep(block.task(), memory);
    const auto halt = [&] { return block.cancellation->is_cancelled(); };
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

// A callback takes the points of all runs, so the searches that do not dive are linearised too.
inline void dive_all(const Block& block, const Dive* dives, Memory memory) {
    const Index n = block.task().n, size = group_size(block), entries = block.task().rows() * n;
    const Trials start = block.trials(size, memory);
    double *scales = memory.reals(size * n), *jacobians = memory.reals(size * entries);
    const auto halt = [&] { return block.cancellation->is_cancelled(); };
    for_each_group(block, [&](const Group& group) {
        for (Index i = 0; i < group.count; ++i) {
            group.search(i).scale(group.run(i).task, scales + i * n);
            start.put(i, group.search(i).x, n);
        }
        block.linearise(start, group.layout(1), scales, jacobians, memory);
        for (Index i = 0; i < group.count; ++i, ++dives) {
            if (!dives->is_wanted) continue;
            dive(group.run(i).task, group.run(i).key, group.place(i), group.search(i).x, scales + i * n,
                 dives->must_move, start.values_at(i), jacobians + i * entries, memory, halt);
        }
    });
}

}  // namespace torchmica
