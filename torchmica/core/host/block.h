// A few runs that go through the stages together, so that their points fill the lanes of an evaluation.
#pragma once

#include "../kernels/operators/local_search.h"
#include "../runtime/cancellation.h"
#include "recording.h"
#include "state.h"

namespace torchmica {

// The user's functions: a recording, or else a call back to Python with the points of every run.
struct Functions {
    struct Request {
        Index wanted, count, stride;
        double *x, *values, *slopes;
    };
    using Callback = int (*)(const Request*);  // it returns 0, unless the functions raised

    const Recording* recording;
    Callback callback;
    bool has_gradient, by_differences;
};

// Which run each of the `count` points of an evaluation belongs to. A run has `items` (such as searches), an item has
// `each` points, and the first point belongs to item number `first` of the block.
struct PointLayout {
    Index count, each, items, first;

    Index run_of(Index point) const { return (first + point / each) / items; }
};

// The executor of kernels/mica_sqp.h on a CPU.
struct Block {
    const Arguments* settings;
    const Functions* functions;
    Cancellation* cancellation;
    double target;
    double allowance;  // the evaluations that a run may have made, before the fixed cost of the cycle at hand
    std::vector<Run> runs;

    const Run* begin() const { return runs.data(); }
    const Run* end() const { return runs.data() + runs.size(); }
    const Index* seed() const { return read_seed(*settings, runs.front()); }
    OldSearches old_searches() const { return read_old_searches(*settings, task()); }
    Index size() const { return static_cast<Index>(runs.size()); }
    const Task& task() const { return runs.front().task; }
    bool meets_target(const Grade<>& grade) const { return grade.feasible() && grade.f <= target; }
    PointLayout for_each_run(Index points) const { return {size() * points, points, 1, 0}; }
    Trials trials(Index count, Memory& memory) const { return make_trials(memory, count, task().n, task().rows()); }

    // A block has one thread, which does all the work that the threads of a `cuda::Team` divide.
    static Share share() { return {}; }
    static void wait() {}

    template <class Work>
    static void each(Index count, Work work) {
        for (Index i = 0; i < count; ++i) work(i);
    }

    template <class Work>
    static void once(Work work) {
        work();
    }

    void evaluate(const Trials& trials, const PointLayout& layout, const Memory& memory) const {
        if (functions->recording == nullptr) {
            call_back(Wanted::VALUES, trials, layout.count, nullptr);
        } else {
            functions->recording->values(trials, layout.count, Params{this, layout}, memory);
        }
    }

    // `propose(run, trials)` puts that many `points` of a run in place, and `accept(run, trials)` takes their values.
    template <class Propose, class Accept>
    void try_points(Index points, Memory& memory, Propose propose, Accept accept) const {
        const Trials all = trials(size() * points, memory);
        for (Index k = 0; k < size(); ++k) propose(runs[k], all.from(k * points));
        evaluate(all, for_each_run(points), memory);
        for (Index k = 0; k < size(); ++k) accept(runs[k], all.from(k * points));
    }

    // The values, and the `jacobians` [count, 1 + m, n]. `scales` [count, n] are the typical sizes of a move.
    void linearise(const Trials& at, const PointLayout& layout, const double* scales, double* jacobians,
                   Memory memory) const {
        const Index n = task().n;
        if (functions->by_differences) {
            const Trials stencils = trials(layout.count * (n + 1), memory);
            for (Index i = 0; i < layout.count; ++i) {
                difference_stencil(runs[layout.run_of(i)].task, at.point(i), scales + i * n,
                                   stencils.from(i * (n + 1)));
            }
            evaluate(stencils, {layout.count * (n + 1), layout.each * (n + 1), layout.items, layout.first}, memory);
            for (Index i = 0; i < layout.count; ++i) {
                differences(task(), stencils.from(i * (n + 1)), at.values_at(i), jacobians + i * task().rows() * n);
            }
        } else if (functions->recording == nullptr) {
            call_back(Wanted::JACOBIANS, at, layout.count, jacobians);
        } else {
            functions->recording->linearise(at, layout.count, Params{this, layout}, jacobians, memory);
        }
    }

    // The `slopes` [count, n] of the objective at feasible points, and of the infeasibility at others. On entry, the
    // first value of each point says whether it is feasible.
    void steepest_slopes(const Trials& at, const PointLayout& layout, double* slopes, Memory memory) const {
        if (functions->recording == nullptr && !functions->by_differences) {  // autograd needs one pass for them
            call_back(Wanted::STEEPEST_SLOPES, at, layout.count, slopes);
            return;
        }
        const Index n = task().n, size = task().rows() * n;
        double *jacobians = memory.reals(layout.count * size), *feasible = memory.reals(layout.count);
        copy(feasible, at.values, layout.count);
        for (Index i = 0; functions->by_differences && i < layout.count; ++i) {
            const Task& own = runs[layout.run_of(i)].task;
            for (Index j = 0; j < n; ++j) slopes[i * n + j] = own.box(j).high - own.box(j).low;
        }
        linearise(at, layout, slopes, jacobians, memory);
        for (Index i = 0; i < layout.count; ++i) {
            steepest_slope(runs[layout.run_of(i)].task, feasible[i] != 0, at.values_at(i), jacobians + i * size,
                           slopes + i * n);
        }
    }

   private:
    struct Params {
        const Block* block;
        PointLayout layout;

        const double* operator()(Index point) const { return block->runs[layout.run_of(point)].params; }
    };

    void call_back(Wanted wanted, const Trials& trials, Index count, double* slopes) const {
        const Functions::Request request = {
            static_cast<Index>(wanted), count, trials.stride, trials.x, trials.values, slopes};
        if (functions->callback(&request) != 0) throw CallbackFailed();
    }
};

}  // namespace torchmica
