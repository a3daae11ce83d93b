// Replaying a program that has steps which take a list. Only a CPU does.
#pragma once

#include "program.h"

namespace torchmica {

// The order of `sort` in torch and NumPy.
inline bool sorts_before(double a, double b) { return a < b || (std::isnan(b) && !std::isnan(a)); }

// `slots` has VECTORS vectors for each slot, of which this takes the first. Four sums hide the latency of an addition.
template <Index VECTORS>
Real weighted_sum(const std::vector<Id>& items, const double* weights, const Real* slots) {
    constexpr std::size_t SUMS = 4;
    std::array<Real, SUMS> sums{};
    const auto add = [&](std::size_t k, Real& sum) { sum = fused(filled(weights[k]), slots[items[k] * VECTORS], sum); };
    std::size_t k = 0;
    for (; k + SUMS <= items.size(); k += SUMS) {
        UNROLLED for (std::size_t i = 0; i < SUMS; ++i) add(k + i, sums[i]);
    }
    for (; k < items.size(); ++k) add(k, sums[0]);
    return sums[0] + sums[1] + (sums[2] + sums[3]);
}

// For each of the first `points`, put in place just the ranks that are picked. The other lanes repeat the last point.
template <Index VECTORS>
void sort_items(const SlotList& list, Index points, Real* slots) {
    std::vector<double> numbers(list.slots.size());
    auto* const lanes = reinterpret_cast<double*>(slots);
    const auto first = numbers.begin() + list.least_rank, last = numbers.begin() + list.most_rank;
    const auto before = [](double a, double b) { return sorts_before(a, b); };
    for (Index point = 0; point < VECTORS * LANES; ++point) {
        if (point < points) {
            for (std::size_t k = 0; k < numbers.size(); ++k)
                numbers[k] = lanes[list.slots[k] * VECTORS * LANES + point];
            std::nth_element(numbers.begin(), first, numbers.end(), before);
            std::nth_element(first, last, numbers.end(), before);
            std::sort(first, last, before);
        }
        for (Index rank = list.least_rank; rank <= list.most_rank; ++rank)
            lanes[(list.first_sorted + rank) * VECTORS * LANES + point] = numbers[rank];
    }
}

// As `replay`. Only the first `points` need be right.
template <Index VECTORS>
void replay_program(const Program& program, const ReplayArrays& arrays, Index points, Real* slots) {
    const Instruction* steps = program.steps.data();
    Index done = 0;
    for (const Index k : program.list_steps) {
        if (k > done) replay<VECTORS>(steps + done, k - done, arrays, slots);
        done = k + 1;
        const SlotList& list = program.lists[steps[k].place];
        if (steps[k].op == Op::SORTED) sort_items<VECTORS>(list, points, slots);
        const double* weights = program.weights + static_cast<Index>(steps[k].number);
        for (Index v = 0; steps[k].op == Op::DOT && v < VECTORS; ++v)
            slots[steps[k].to * VECTORS + v] = weighted_sum<VECTORS>(list.slots, weights, slots + v);
    }
    replay<VECTORS>(steps + done, static_cast<Index>(program.steps.size()) - done, arrays, slots);
}

}  // namespace torchmica
