// Taking a batch of runs through the cycles that Python has planned, and keeping their standings.
#pragma once

#include "../cuda/job.h"
#include "mica_sqp.h"

namespace torchmica {

// Enough for a block's points to fill the lanes, and few enough to stay in the cache.
constexpr Index BLOCK_COUNTRIES = 320, BLOCK_SEARCHES = 16;

struct Stage {
    const char* name;  // of its twin
    void (*run)(const Block&, Memory);
    bool needs_searches;
};

// In the order of `cuda::Stage`, and then those that a GPU lacks.
constexpr std::array<Stage, 15> STAGES = {{
    {"Imperial.init", imperial::init, false},
    {"Mica.step", imperial::mica_step, false},
    {"Ica.step", imperial::ica_step, false},
    {"MicaSqp.init", mica_sqp::init, true},
    {"assimilate", mica_sqp::assimilate, true},
    {"step", mica_sqp::step, true},
    {"step_without_gradient", mica_sqp::step_without_gradient, true},
    {"move_integers", mica_sqp::move_integers, true},
    {"try_neighbours", mica_sqp::try_neighbours, true},
    {"restart", mica_sqp::restart, true},
    {"regroup", mica_sqp::regroup, true},
    {"count_long_era", mica_sqp::count_long_era, true},
    {"step_and_finish", mica_sqp::step_and_finish, true},
    {"newton_step", mica_sqp::newton_step, true},
    {"branch", mica_sqp::branch, true},
}};

class Cycles {
   public:
    explicit Cycles(const Arguments& given)
        : given_(&given),
          runs_(read_runs(given)),
          functions_{given.address<const Recording*>("recording"), given.address<Functions::Callback>("callback"),
                     given.flag("has_gradient"), given.flag("by_differences")},
          count_(given.length<Cycle>("cycles")),
          cycles_(given.array<Cycle>("cycles", {count_})),
          stages_(given.indices("stages", {given.length<Index>("stages")}, STAGES.size())),
          log_{read_points(given, "standings.archive", runs_.total, SLOTS, runs_.first.task.n),
               given.array<Index>("standings.status", {runs_.total}),
               given.array("history", {given.count("records"), runs_.total, 3}),
               runs_.total,
               given.number("target"),
               given.count("widest")},
          max_evals_(given.number("max_evals")) {
        check_plan();
        check_functions();
    }

    void run(Watch& watch) const {
        std::vector<Index> live;
        for (Index k = 0; k < runs_.count; ++k) {
            if (log_.status[runs_.rows[k]] == RUNNING) live.push_back(k);
        }
        const auto runs = static_cast<Index>(live.size());
        const Index threads = given_->count("threads", 1), size = block_size(runs, threads);
        share_out((runs + size - 1) / size, threads, watch, [&](Index number, const Memory& memory) {
            if (watch.is_late()) return;
            Block block = {given_, &functions_, &watch, log_.target, 0.0, {}};
            for (Index k = number * size; k < std::min(runs, (number + 1) * size); ++k)
                block.runs.push_back(runs_[live[k]]);
            try {
                run_block(block, memory);
            } catch (const Cancelled&) {  // NOLINT(bugprone-empty-catch): Python raises it, once the work is kept
            }
            for (const Run& run : block.runs) log_.leave(run);
        });
    }

    // The same work for a GPU, which holds the arrays and a copy of the plan. Its scratch memory is still to be given.
    cuda::Job job() const {
        const Arguments& given = *given_;
        const Index stages = given.length<Index>("stages");
        const auto setting = [&](const char* name) { return given.has(name) ? given.number(name) : 0.0; };
        cuda::Job job = {};
        job.runs = runs_;
        job.log = log_;
        job.plan = {given.array<Cycle>("gpu.cycles", {count_}), count_,
                    given.array<cuda::Stage>("gpu.stages", {stages})};
        job.values = read_program("gpu.values");
        job.slopes = read_program("gpu.slopes");
        job.has_gradient = functions_.has_gradient;
        job.by_differences = functions_.by_differences;
        job.settings = {setting("phi"),
                        setting("tau"),
                        setting("sigma"),
                        setting("beta"),
                        setting("gamma"),
                        setting("reform") != 0,
                        setting("keep_feasible") != 0};
        for (Index k = 0; k < stages; ++k) {
            const auto stage = static_cast<cuda::Stage>(stages_[k]);
            if (stage > cuda::Stage::COUNT_LONG_ERA) Arguments::refuse("stages", "are not all for a GPU");
            if (stage == cuda::Stage::REGROUP) job.old = read_old_searches(given, runs_.first.task);
            if (stage == cuda::Stage::IMPERIAL_INIT || stage == cuda::Stage::INIT)
                copy(job.seed, imperial::read_seed(given, runs_.first), 2);
        }
        job.room = cuda::room_for(runs_.first, given.count("gpu.slots", 1));
        return job;
    }

   private:
    cuda::Program read_program(const char* name) const {
        const Index count = given_->length<Instruction>(name);
        return {given_->array<Instruction>(name, {count}), count};
    }

    Index block_size(Index runs, Index threads) const {
        if (functions_.recording == nullptr) return std::max<Index>(runs, 1);
        const Run& shapes = runs_.first;
        const Index filling =
            shapes.roles.count > 0 ? BLOCK_SEARCHES / shapes.roles.count : BLOCK_COUNTRIES / shapes.countries.count;
        return std::max<Index>(std::min(filling, runs / threads), 1);
    }

    void run_block(Block& block, const Memory& memory) const {
        const Index* stage = stages_;
        for (const Cycle* cycle = cycles_; cycle != cycles_ + count_ && !block.runs.empty(); ++cycle) {
            if (cycle != cycles_ && block.watch->is_late()) break;
            block.allowance = max_evals_ - static_cast<double>(cycle->counts[1]) -
                              static_cast<double>(block.task().n) * static_cast<double>(cycle->counts[2]);
            for (Index k = 0; k < cycle->stages; ++k) STAGES[*stage++].run(block, memory);
            const auto finishes = [&](const Run& run) { return log_.enter(run, *cycle) != RUNNING; };
            block.runs.erase(std::remove_if(block.runs.begin(), block.runs.end(), finishes), block.runs.end());
        }
    }

    void check_plan() const {
        Index left = given_->length<Index>("stages");
        for (Index k = 0; k < left; ++k) {
            if (STAGES[stages_[k]].needs_searches && runs_.first.roles.count == 0)
                Arguments::refuse("stages", "need searches");
            const auto run = STAGES[stages_[k]].run;
            const bool is_newton =
                run == mica_sqp::branch || run == mica_sqp::newton_step || run == mica_sqp::step_and_finish;
            const bool is_dense = run == mica_sqp::step || run == mica_sqp::step_and_finish;
            if (is_newton && functions_.recording == nullptr) Arguments::refuse("stages", "need a recording");
            if (is_dense && runs_.first.task.is_sparse) Arguments::refuse("stages", "need matrices");
        }
        for (const Cycle* cycle = cycles_; cycle != cycles_ + count_; ++cycle) {
            const bool fits = cycle->stages >= 0 && cycle->stages <= left && cycle->record < given_->count("records");
            if (!fits) Arguments::refuse("cycles", "holds an index out of range");
            left -= cycle->stages;
        }
    }

    void check_functions() const {
        const Recording* recording = functions_.recording;
        const Task& task = runs_.first.task;
        if (recording == nullptr) {
            if (functions_.callback == nullptr) Arguments::refuse("callback", "is missing");
        } else if (!recording->fits(task) || recording->param_count() != runs_.param_count ||
                   (functions_.has_gradient && !functions_.by_differences && !recording->has_jacobian())) {
            Arguments::refuse("recording", "is of another problem");
        }
    }

    const Arguments* given_;
    Runs runs_;
    Functions functions_;
    Index count_;
    const Cycle* cycles_;
    const Index* stages_;
    RunLog log_;
    double max_evals_;
};

}  // namespace torchmica
