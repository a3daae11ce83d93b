// A few SQP searches on functions that are called back point by point, for methods/portfolio/searches.py.
#pragma once

#include "../kernels/search/integers.h"
#include "../kernels/search/solvers/sqp.h"
#include "block.h"

namespace torchmica {

class LoneSearches {
   public:
    explicit LoneSearches(const Arguments& given)
        : given_(given),
          functions_{nullptr, given.address<Functions::Callback>("callback"), true, given.flag("by_differences")},
          cancellation_(nullptr),
          block_{&given, &functions_, &cancellation_, -INFINITE, INFINITE, {Run{}}},
          memory_(arena_) {
        if (functions_.callback == nullptr) Arguments::refuse("callback", "is missing");
        block_.runs[0].task = read_task(given, 1);
        if (task().is_sparse) Arguments::refuse("is_sparse", "must be false");
    }

    // One iteration of each search. "found" gets its point, and "scales" its scale. "reports" [searches, 4] gets the
    // predicted decrease, and whether it is blocked, has ended, and has an objective with no slope.
    void advance() {
        const Index count = given_.count("count", 1), n = task().n, entries = task().rows() * n;
        const Search searches = read_searches(given_, "searches", task(), 1, count);
        double *scales = given_.array("scales", {count, n}), *reports = given_.array("reports", {count, 4});
        const Trials start = block_.trials(count, memory_), plain = block_.trials(count, memory_);
        const Trials arc = block_.trials(count * RUNGS, memory_);
        double* jacobians = memory_.reals(count * entries);
        std::vector<SqpStep> steps;
        steps.reserve(count);
        for (Index i = 0; i < count; ++i) {
            steps.emplace_back(task(), memory_)
                .begin(task(), searches.offset(task(), i), start.from(i), scales + i * n);
        }
        block_.linearise(start, block_.for_each_run(count), scales, jacobians, memory_);
        for (Index i = 0; i < count; ++i) {
            reports[4 * i + 3] = largest_size(jacobians + i * entries, n) == 0 ? 1 : 0;
            steps[i].propose_step(start.from(i), jacobians + i * entries, plain.from(i), memory_, NeverHalt());
        }
        block_.evaluate(plain, block_.for_each_run(count), memory_);
        backtrack(steps, start, plain, arc);
        for (Index i = 0; i < count; ++i) {
            const StepReport report = steps[i].finish(start.from(i), plain.from(i), arc.from(i * RUNGS),
                                                      given_.array("found", {count, n}) + i * n);
            reports[4 * i] = report.predicted_decrease;
            reports[4 * i + 1] = report.blocked ? 1 : 0;
            reports[4 * i + 2] = report.ended ? 1 : 0;
        }
    }

    // Move the integers of "x".
    void dive() {
        const Index n = task().n;
        double *x = given_.array("x", {n}), *scale = given_.array("scale", {n}),
               *jacobian = memory_.reals(task().rows() * n);
        const Trials start = block_.trials(1, memory_);
        start.put(0, x, n);
        block_.linearise(start, block_.for_each_run(1), scale, jacobian, memory_);
        const Key key = {given_.array<Index>("counter", {2}), given_.array<Index>("stream", {2}),
                         task().precision.single};
        torchmica::dive(task(), key, 0, x, scale, true, start.values_at(0), jacobian, memory_, NeverHalt());
    }

   private:
    const Task& task() const { return block_.task(); }

    // Try shorter steps for the searches whose full step gained too little. Calls are costly, so the rungs of the arc
    // are tried one at a time, unless parallel workers would stand idle.
    void backtrack(std::vector<SqpStep>& steps, const Trials& start, const Trials& plain, const Trials& arc) {
        const auto count = static_cast<Index>(steps.size());
        const Index at_once = given_.flag("is_parallel") ? RUNGS : 1;
        std::vector<bool> is_done(count);
        for (Index i = 0; i < count; ++i) {
            steps[i].propose_arc(plain.from(i), arc.from(i * RUNGS), memory_);
            is_done[i] = steps[i].is_enough(start.values_at(i), plain.values_at(i), 1);
        }
        fill(arc.values, NAN, task().rows() * arc.stride);
        const Trials wanted = block_.trials(count * RUNGS, memory_);
        for (Index first = 0; first < RUNGS; first += at_once) {
            std::vector<Index> places;
            for (Index k = 0; k < count * RUNGS; ++k) {
                if (is_done[k / RUNGS] || k % RUNGS < first || k % RUNGS >= first + at_once) continue;
                for (Index j = 0; j < task().n; ++j) wanted.axis(j)[places.size()] = arc.axis(j)[k];
                places.push_back(k);
            }
            const auto size = static_cast<Index>(places.size());
            if (size > 0) block_.evaluate(wanted, block_.for_each_run(size), memory_);
            for (Index w = 0; w < size; ++w) {
                const Index k = places[w], i = k / RUNGS;
                for (Index row = 0; row < task().rows(); ++row) arc.values_at(k)[row] = wanted.values_at(w)[row];
                is_done[i] = steps[i].is_enough(start.values_at(i), arc.values_at(k), rung_length(k % RUNGS));
            }
        }
    }

    const Arguments& given_;
    Functions functions_;
    Cancellation cancellation_;
    Block block_;
    Arena arena_;
    Memory memory_;
};

}  // namespace torchmica
