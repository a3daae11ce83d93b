// The threads of a block, at work on one run.
//
// All threads run the code that lies outside `each` and `once`. So that code may only compute addresses, or write to
// the thread's own memory.
#pragma once

#include "job.h"

namespace torchmica::cuda {

static_assert(LANES == 1 && PITCH == THREADS);

// Hands out scratch memory like a stack. Pass it by value, and what the callee takes is free again when it returns.
class Memory {
   public:
    // It has `size` numbers at `plain`, and as many at `interleaved` if that is given.
    KERNEL Memory(double* plain, Index size, double* interleaved = nullptr)
        : plain_(plain),
          interleaved_(interleaved),
          plain_left_(size),
          interleaved_left_(interleaved == nullptr ? 0 : size) {}

    template <class T>
    KERNEL T* take(Index count) {
        const Index size = (count * Index{sizeof(T)} + 7) / 8;
        return reinterpret_cast<T*>(advance(plain_, plain_left_, size, 1));
    }

    KERNEL Real* vectors(Index count) { return advance(interleaved_, interleaved_left_, count, PITCH); }
    KERNEL double* reals(Index count) { return take<double>(count); }
    KERNEL Index* indices(Index count) { return take<Index>(count); }
    KERNEL bool* flags(Index count) { return take<bool>(count); }

   private:
    KERNEL static double* advance(double*& next, Index& left, Index size, Index pitch) {
        if (size > left) __trap();
        left -= size;
        next += size * pitch;
        return next - size * pitch;
    }

    double *plain_, *interleaved_;
    Index plain_left_, interleaved_left_;
};

// The executor of kernels/mica_sqp.h on a GPU, as one of its threads sees it.
struct Team {
    const Job& job;
    Run run;
    Index thread;
    Real* slots;
    Memory own;

    KERNEL const Run* begin() const { return &run; }
    KERNEL const Run* end() const { return &run + 1; }
    KERNEL static Index size() { return 1; }
    KERNEL const Index* seed() const { return job.seed; }
    KERNEL const OldSearches& old_searches() const { return job.old; }
    KERNEL Share share() const { return {thread, THREADS}; }
    KERNEL static void wait() { __syncthreads(); }

    // Neighbouring threads take neighbouring items, and none goes on until all are done.
    template <class Work>
    KERNEL void each(Index count, Work work) const {
        for (Index i = thread; i < count; i += THREADS) work(i);
        wait();
    }

    template <class Work>
    KERNEL void once(Work work) const {
        each(1, [&](Index) { work(); });
    }

    KERNEL Trials trials(Index count, Memory& memory) const {
        return {memory.reals(run.task.n * count), memory.reals(run.task.rows() * count), count};
    }

    // This thread's point, with room for its Jacobian below its values.
    KERNEL Trials start(Memory& common) const {
        const Index n = run.task.n;
        return Trials{common.reals(n * THREADS), common.reals(run.task.rows() * (1 + n) * THREADS), THREADS}.from(
            thread);
    }

    // Evaluate the first `count` trials on this thread alone.
    KERNEL void evaluate(const Trials& trials, Index count = 1) const {
        for (Index i = 0; i < count; ++i) replay_at(job.values, trials.from(i));
    }

    // Evaluate them on all threads, once all have put their points in place.
    KERNEL void evaluate_together(const Trials& trials, Index count) const {
        wait();
        each(count, [&](Index i) { evaluate(trials.from(i)); });
    }

    // All threads call `propose(run, trials)` to put `count` points in place, and `accept(run, trials)` with the
    // values.
    template <class Propose, class Accept>
    KERNEL void try_points(Index count, Memory& common, Propose propose, Accept accept) const {
        const Trials all = trials(count, common);
        propose(run, all);
        evaluate_together(all, count);
        accept(run, all);
    }

    // The values at a `start`, and the `jacobian` [1 + m, n]. `scale` [n] is the typical size of a move.
    OUTLINED void linearise(const Trials& start, const double* scale, double* jacobian, Memory memory) const {
        const Index n = run.task.n, rows = run.task.rows();
        if (job.by_differences) {
            const Trials stencil = trials(n + 1, memory);
            difference_stencil(run.task, start.point(0), scale, stencil);
            evaluate(stencil, n + 1);
            differences(run.task, stencil, start.values_at(0), jacobian);
            return;
        }
        const Column outputs = start.values_at(0);
        for (Index k = 0; k < rows * n; ++k) outputs[rows + k] = 0;
        replay_at(job.slopes, start);
        for (Index k = 0; k < rows * n; ++k) jacobian[k] = outputs[rows + k];
    }

   private:
    OUTLINED void replay_at(const Program& program, const Trials& at) const {
        replay<1>(program.steps, program.count, {at.x, at.values, at.stride, &run.params}, slots);
    }
};

}  // namespace torchmica::cuda
