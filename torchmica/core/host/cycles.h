// Taking a batch of runs through the cycles that Python has planned, and keeping their ledger.
#pragma once

#include "../kernels/stopping.h"
#include "mica_sqp.h"

namespace torchmica {

// Enough for a block's points to fill the lanes, and few enough to stay in the cache.
constexpr Index BLOCK_COUNTRIES = 320, BLOCK_SEARCHES = 16;

struct Stage {
    const char* name;  // of its twin
    void (*run)(const Block&, Memory);
    bool needs_searches;
};

constexpr std::array<Stage, 15> STAGES = {{
    {"Imperial.init", imperial::init, false},
    {"Mica.step", imperial::mica_step, false},
    {"Ica.step", imperial::ica_step, false},
    {"MicaSqp.init", mica_sqp::init, true},
    {"assimilate", mica_sqp::assimilate, true},
    {"step", mica_sqp::step, true},
    {"step_and_finish", mica_sqp::step_and_finish, true},
    {"newton_step", mica_sqp::newton_step, true},
    {"branch", mica_sqp::branch, true},
    {"step_without_gradient", mica_sqp::step_without_gradient, true},
    {"move_integers", mica_sqp::move_integers, true},
    {"try_neighbours", mica_sqp::try_neighbours, true},
    {"restart", mica_sqp::restart, true},
    {"regroup", mica_sqp::regroup, true},
    {"count_long_era", mica_sqp::count_long_era, true},
}};

// A row of the plan.
struct Cycle {
    Index stages;     // how many of the listed stages are its own
    Index counts[3];  // what it adds to a run's cycles, nfev and njev; the start adds no cycle
    Index record;     // its row of the history, or -1
};

class Cycles {
   public:
    explicit Cycles(const Arguments& given)
        : given_(&given),
          state_(given),
          functions_{given.address<const Recording*>("recording"), given.address<Functions::Callback>("callback"),
                     given.flag("has_gradient"), given.flag("by_differences")},
          count_(given.length<Cycle>("cycles")),
          cycles_(given.array<Cycle>("cycles", {count_})),
          stages_(given.indices("stages", {given.length<Index>("stages")}, STAGES.size())),
          archive_(read_points(given, "ledger.archive", state_.total(), SLOTS, state_.shapes().task.n)),
          status_(given.array<Index>("ledger.status", {state_.total()})),
          history_(given.array("history", {given.count("records"), state_.total(), 3})),
          target_(given.number("target")),
          max_evals_(given.number("max_evals")),
          widest_(given.count("widest")) {
        check_plan();
        check_functions();
    }

    void run() const {
        std::vector<Index> live;
        for (Index k = 0; k < state_.runs(); ++k) {
            if (status_[state_.row(k)] == RUNNING) live.push_back(k);
        }
        const auto runs = static_cast<Index>(live.size());
        const Index threads = given_->count("threads", 1), size = block_size(runs, threads);
        Watch watch(given_->address<Watch::Poll>("poll"));
        share_out((runs + size - 1) / size, threads, watch, [&](Index number, const Memory& memory) {
            Block block = {given_, &functions_, &watch, target_, 0.0, {}};
            for (Index k = number * size; k < std::min(runs, (number + 1) * size); ++k)
                block.runs.push_back(state_.run(live[k]));
            run_block(block, memory);
        });
    }

   private:
    Index block_size(Index runs, Index threads) const {
        if (functions_.recording == nullptr) return std::max<Index>(runs, 1);
        const Run& shapes = state_.shapes();
        const Index filling =
            shapes.roles.count > 0 ? BLOCK_SEARCHES / shapes.roles.count : BLOCK_COUNTRIES / shapes.countries.count;
        return std::max<Index>(std::min(filling, runs / threads), 1);
    }

    void run_block(Block& block, const Memory& memory) const {
        const Index* stage = stages_;
        if (block.watch->is_late()) return;
        for (const Cycle* cycle = cycles_; cycle != cycles_ + count_ && !block.runs.empty(); ++cycle) {
            if (cycle != cycles_ && block.watch->is_late()) break;
            block.allowance = max_evals_ - static_cast<double>(cycle->counts[1]) -
                              static_cast<double>(block.task().n) * static_cast<double>(cycle->counts[2]);
            for (Index k = 0; k < cycle->stages; ++k) STAGES[*stage++].run(block, memory);
            const auto finishes = [&](const Run& run) { return enter(run, *cycle) != RUNNING; };
            block.runs.erase(std::remove_if(block.runs.begin(), block.runs.end(), finishes), block.runs.end());
        }
        for (const Run& run : block.runs) of_run(archive_, run.row).put_all(run.archive);
    }

    // Enter a cycle in the ledger and the history. The archive is copied only when the run leaves the core.
    Index enter(const Run& run, const Cycle& cycle) const {
        Index* counts = run.counts;
        for (Index k = 0; k < 3; ++k) counts[k] += cycle.counts[k];
        if (cycle.record >= 0) {
            double* row = history_ + 3 * (cycle.record * state_.total() + run.row);
            row[0] = run.archive.f[0];
            row[1] = run.archive.violation[0];
            row[2] = static_cast<double>(counts[1] + run.task.n * counts[2]);
        }
        const bool converged =
            widest_ > 0 && run.roles.count > 0 && has_converged(run.archive, run.roles, run.evidence, widest_);
        const Index status = status_[run.row] = judge(run.task, run.archive, converged, target_);
        if (status != RUNNING) of_run(archive_, run.row).put_all(run.archive);
        return status;
    }

    void check_plan() const {
        Index left = given_->length<Index>("stages");
        for (Index k = 0; k < left; ++k) {
            if (STAGES[stages_[k]].needs_searches && state_.shapes().roles.count == 0)
                Arguments::refuse("stages", "need searches");
            const auto run = STAGES[stages_[k]].run;
            const bool is_newton =
                run == mica_sqp::branch || run == mica_sqp::newton_step || run == mica_sqp::step_and_finish;
            const bool is_dense = run == mica_sqp::step || run == mica_sqp::step_and_finish;
            if (is_newton && functions_.recording == nullptr) Arguments::refuse("stages", "need a recording");
            if (is_dense && state_.shapes().task.is_sparse) Arguments::refuse("stages", "need matrices");
        }
        for (const Cycle* cycle = cycles_; cycle != cycles_ + count_; ++cycle) {
            const bool fits = cycle->stages >= 0 && cycle->stages <= left && cycle->record < given_->count("records");
            if (!fits) Arguments::refuse("cycles", "holds an index out of range");
            left -= cycle->stages;
        }
    }

    void check_functions() const {
        const Recording* recording = functions_.recording;
        const Task& task = state_.shapes().task;
        if (recording == nullptr) {
            if (functions_.callback == nullptr) Arguments::refuse("callback", "is missing");
        } else if (!recording->fits(task) || recording->param_count() != state_.param_count() ||
                   (functions_.has_gradient && !functions_.by_differences && !recording->has_jacobian())) {
            Arguments::refuse("recording", "is of another problem");
        }
    }

    const Arguments* given_;
    State state_;
    Functions functions_;
    Index count_;
    const Cycle* cycles_;
    const Index* stages_;
    Points archive_;
    Index* status_;
    double* history_;  // [records, runs, 3]
    double target_, max_evals_;
    Index widest_;  // 0 where the own rule is off
};

}  // namespace torchmica
