// The arrays of a batch of runs, under the names that the tensor engine's records give them.
#pragma once

#include <string>

#include "../kernels/ledger.h"
#include "../kernels/review.h"
#include "../kernels/starts.h"
#include "arguments.h"

namespace torchmica {

// Each `read` gives the first run's part, and each `of_run` steps on to another's.

inline Task read_task(const Arguments& given, Index runs) {
    const Index n = given.count("n", 1), n_ineq = given.count("n_ineq"), n_eq = given.count("n_eq");
    const Index x0_count = given.count("x0_count");
    return {n,
            n_ineq,
            n_eq,
            given.count("integers"),
            x0_count,
            given.flag("is_sparse"),
            precision_of(given.flag("single")),
            given.array("low", {runs, n}),
            given.array("high", {runs, n}),
            given.array("task_units", {runs, n}),
            given.array<bool>("is_integer", {runs, n}),
            given.array("tolerance", {runs, n_ineq + n_eq}),
            given.array("x0", {runs, x0_count, n})};
}

inline Task of_run(Task task, Index run) {
    task.low += run * task.n;
    task.high += run * task.n;
    task.units += run * task.n;
    task.is_integer += run * task.n;
    task.tolerance += run * task.m();
    task.x0 += run * task.x0_count * task.n;
    return task;
}

inline Points read_points(const Arguments& given, const std::string& name, Index runs, Index count, Index n) {
    const auto part = [&](const char* field) { return given.array(name + field, {runs, count}); };
    return {
        given.array(name + ".x", {runs, n, count}), part(".f"), part(".infeasibility"), part(".violation"), count, n};
}

inline Points of_run(const Points& points, Index run) {
    const Index first = run * points.count;
    return {points.x + first * points.n, points.f + first, points.infeasibility + first,
            points.violation + first,    points.count,     points.n};
}

inline Search read_searches(const Arguments& given, const std::string& name, const Task& task, Index runs,
                            Index count) {
    const auto reals = [&](const char* field, Index size) { return given.array(name + field, {runs, count, size}); };
    const auto whole = [&](const char* field) { return given.array<Index>(name + field, {runs, count}); };
    const auto mask = [&](const char* field) { return given.array<bool>(name + field, {runs, count}); };
    const Index n = task.n, rows = side_count(task);
    return {reals(".x", n),          reals(".previous", n),
            reals(".reach", n),      reals(".hessian", task.hessian_size()),
            reals(".slope", n),      reals(".multipliers", rows),
            reals(".weights", rows), reals(".radius", 1),
            reals(".penalty", 1),    reals(".objective_scale", 1),
            whole(".age"),           whole(".stalls"),
            mask(".avoids_bounds"),  mask(".restoring")};
}

inline Roles read_roles(const Arguments& given, const std::string& name, Index runs, Index count) {
    const auto mask = [&](const char* field) { return given.array<bool>(name + field, {runs, count}); };
    return {mask(".idle"), mask(".independent"), mask(".leading"), mask(".blocked"), count};
}

inline Roles of_run(const Roles& roles, Index run) {
    const Index first = run * roles.count;
    return {roles.idle + first, roles.independent + first, roles.leading + first, roles.blocked + first, roles.count};
}

// One run. The fields from `rates` on belong to the default method.
struct Run {
    Task task;
    const double* params;
    Index place;    // in the batch
    Index row;      // in the task and the ledger
    Index number;   // which selects its random sequence
    Index* counts;  // its cycles, nfev and njev in the ledger
    Key key;
    Points countries;
    Empires empires;
    Points archive;
    double *rates, *units;  // [2, countries] and [m]
    Search searches;
    Roles roles;
    Evidence evidence;

    Search search(Index i) const { return searches.next(task, i); }
};

class State {
   public:
    explicit State(const Arguments& given)
        : total_(given.length<Index>("numbers")),
          runs_(given.length<Index>("rows")),
          param_count_(given.count("param_count")),
          rows_(given.indices("rows", {runs_}, total_)),
          numbers_(given.array<Index>("numbers", {total_})) {
        first_.task = read_task(given, total_);
        first_.params = given.array("params", {total_, param_count_});
        first_.counts = given.array<Index>("ledger.counts", {total_, 3});
        const Index n = first_.task.n, empires = given.count("empire_count", 1);
        const Index countries = given.count("country_count", empires + 1), searches = given.count("search_count");
        first_.key = {given.array<Index>("key.counter", {runs_, 2}), given.array<Index>("key.stream", {runs_, 2}),
                      first_.task.precision.single};
        first_.countries = read_points(given, "countries", runs_, countries, n);
        first_.archive = read_points(given, "archive", runs_, SLOTS, n);
        first_.empires = {given.indices("empires.owner", {runs_, countries}, empires),
                          given.indices("empires.imperialist", {runs_, empires}, countries),
                          given.array<bool>("empires.alive", {runs_, empires}), empires};
        if (searches == 0) return;
        first_.rates = given.array("rates", {runs_, 2, countries});
        first_.units = given.array("units", {runs_, first_.task.m()});
        first_.searches = read_searches(given, "searches", first_.task, runs_, searches);
        first_.roles = read_roles(given, "roles", runs_, searches);
        const auto whole = [&](const char* name) { return given.array<Index>(name, {runs_}); };
        first_.evidence = {given.array("evidence.level", {runs_}),
                           given.array("evidence.resolution", {runs_}),
                           given.array<bool>("evidence.claimed", {runs_}),
                           whole("evidence.tried"),
                           whole("evidence.hits"),
                           whole("evidence.eras_without_gain")};
    }

    Index total() const { return total_; }
    Index runs() const { return runs_; }
    Index param_count() const { return param_count_; }
    Index row(Index k) const { return rows_[k]; }
    const Run& shapes() const { return first_; }

    Run run(Index k) const {
        Run run = first_;
        run.place = k;
        run.row = rows_[k];
        run.number = numbers_[run.row];
        run.task = of_run(run.task, run.row);
        run.params += run.row * param_count_;
        run.counts += 3 * run.row;
        run.key.counter += 2 * k;
        run.key.stream += 2 * k;
        run.countries = of_run(run.countries, k);
        run.archive = of_run(run.archive, k);
        run.empires.owner += k * run.countries.count;
        run.empires.imperialist += k * run.empires.count;
        run.empires.alive += k * run.empires.count;
        if (run.roles.count == 0) return run;
        run.rates += 2 * k * run.countries.count;
        run.units += k * run.task.m();
        run.searches = run.search(k * run.roles.count);
        run.roles = of_run(run.roles, k);
        const Evidence& all = first_.evidence;
        run.evidence = {all.level + k, all.resolution + k, all.claimed + k,
                        all.tried + k, all.hits + k,       all.eras_without_gain + k};
        return run;
    }

   private:
    Index total_, runs_, param_count_;
    const Index *rows_, *numbers_;
    Run first_{};
};

}  // namespace torchmica
