// The twin of `trust_region_cycle` in methods/default/searching.py, with search/solvers/trust_region.py.
// It serves functions that are called back, so a GPU has no use for it.
#pragma once

#include "mica_sqp.h"

namespace torchmica {

// Takes all searches of a block through the rounds of one cycle, and keeps the functions' values at their points.
class TrustRegionRounds {
   public:
    TrustRegionRounds(const Block& block, Memory& memory)
        : all_{&block, 0, block.size() * block.runs.front().roles.count},
          n_(block.task().n),
          entries_(block.task().rows() * n_),
          start_(block.trials(all_.count, memory)),
          trial_(block.trials(all_.count, memory)),
          jacobians_(memory.reals(all_.count * entries_)),
          trial_jacobians_(memory.reals(all_.count * entries_)),
          scales_(memory.reals(all_.count * n_)),
          is_current_(memory.flags(all_.count)),
          steps_(memory.take<SqpStep>(all_.count)) {
        std::fill_n(is_current_, all_.count, false);
        for (Index i = 0; i < all_.count; ++i) new (steps_ + i) SqpStep(block.task(), memory);
    }

    void run(const Memory& memory) {
        for (Index round = 1; round <= ROUNDS; ++round) {
            for (Index i = 0; i < all_.count; ++i) is_current_[i] &= !all_.run(i).roles.idle[all_.place(i)];
            Memory own = memory;
            const auto advance = [&](StepReport* reports, double* found) { step(reports, found, own); };
            mica_sqp::search_and_review(*all_.block, own, advance, round == ROUNDS);
        }
    }

   private:
    void step(StepReport* reports, double* found, const Memory& memory) {
        for (Index i = 0; i < all_.count; ++i) propose(i, memory);
        all_.block->linearise(trial_, all_.layout(1), scales_, trial_jacobians_, memory);
        for (Index i = 0; i < all_.count; ++i) reports[i] = finish(i, found + i * n_);
    }

    void propose(Index i, Memory memory) {
        const Search search = all_.search(i);
        steps_[i].begin(all_.run(i).task, search, start_.from(i), scales_ + i * n_);
        if (!is_current_[i]) return trial_.put(i, search.x, n_);
        double* jacobian = memory.reals(entries_);
        copy(jacobian, jacobians_ + i * entries_, entries_);
        const auto halt = [&] { return all_.block->cancellation->is_cancelled(); };
        const bool rescales = *search.age <= RESCALED_AGE + RESCALED_AGE_PER_VARIABLE * n_;
        steps_[i].propose_step(start_.from(i), jacobian, trial_.from(i), memory, halt, rescales);
    }

    StepReport finish(Index i, double* found) {
        const Task& task = all_.run(i).task;
        if (!is_current_[i]) {
            keep_trial(i);
            is_current_[i] = true;
            const Grade<> grade = task.grade(trial_.values_at(i));
            return {{all_.search(i).x, 1}, grade, INFINITE, 0.0, true, !is_finite(grade.f)};
        }
        SqpStep& step = steps_[i];
        const Landing landing = step.better_of(start_.from(i), trial_.from(i));
        const StepReport report = step.conclude(start_.from(i), landing, false, REJECTED_RADIUS, found);
        is_current_[i] = step.is_smooth();
        if (landing.taken > 0) {
            keep_trial(i);
        } else if (step.is_smooth()) {
            step.learn_from(trial_.from(i), trial_jacobians_ + i * entries_);
        }
        return report;
    }

    void keep_trial(Index i) {
        for (Index row = 0; row < all_.block->task().rows(); ++row) start_.values_at(i)[row] = trial_.values_at(i)[row];
        copy(jacobians_ + i * entries_, trial_jacobians_ + i * entries_, entries_);
    }

    Group all_;
    Index n_, entries_;
    Trials start_, trial_;
    double *jacobians_, *trial_jacobians_, *scales_;
    bool* is_current_;
    SqpStep* steps_;
};

inline void trust_region_cycle(const Block& block, Memory memory) { TrustRegionRounds(block, memory).run(memory); }

}  // namespace torchmica
