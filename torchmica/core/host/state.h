// The arrays of a batch of runs, under the names that the tensor engine's records give them.
#pragma once

#include <string>

#include "../kernels/search/launch.h"
#include "../runtime/arguments.h"

namespace torchmica {

// Each `read` function checks whole arrays, and returns the first run's part of them.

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

inline Points read_points(const Arguments& given, const std::string& name, Index runs, Index count, Index n) {
    const auto part = [&](const char* field) { return given.array(name + field, {runs, count}); };
    return {
        given.array(name + ".x", {runs, n, count}), part(".f"), part(".infeasibility"), part(".violation"), count, n};
}

// A field of LAYOUT in core/state.py. Its integers are all counts.
template <class T>
T* read_field(const Arguments& given, const std::string& name, std::initializer_list<Index> shape) {
    if constexpr (std::is_same_v<T, Index>) {
        return given.counters(name, shape);
    } else {
        return given.array<T>(name, shape);
    }
}

#define READ_FIELD(type, field, numbers) read_field<type>(given, name + "." #field, {runs, count, numbers}),

inline Search read_searches(const Arguments& given, const std::string& name, const Task& task, Index runs,
                            Index count) {
    return {TORCHMICA_SEARCHES(READ_FIELD)};
}

inline Roles read_roles(const Arguments& given, const std::string& name, Index runs, Index count) {
    return {TORCHMICA_ROLES(READ_FIELD) count};
}

inline Evidence read_evidence(const Arguments& given, const std::string& name, Index runs, Index count) {
    return {TORCHMICA_EVIDENCE(READ_FIELD)};
}

inline Runs read_runs(const Arguments& given) {
    const Index total = given.length<Index>("numbers"), runs = given.length<Index>("rows");
    Runs all = {{},
                runs,
                total,
                given.count("param_count"),
                given.indices("rows", {runs}, total),
                given.counters("numbers", {total})};
    Run& first = all.first;
    first.task = read_task(given, total);
    first.params = given.array("params", {total, all.param_count});
    first.counts = given.counters("standings.counts", {total, 3});
    const Index n = first.task.n, empires = given.count("empire_count", 1);
    const Index countries = given.count("country_count", empires + 1), searches = given.count("search_count");
    first.key = {given.array<Index>("key.counter", {runs, 2}), given.array<Index>("key.stream", {runs, 2}),
                 first.task.precision.single};
    first.countries = read_points(given, "countries", runs, countries, n);
    first.archive = read_points(given, "archive", runs, SLOTS, n);
    first.empires = {given.indices("empires.owner", {runs, countries}, empires),
                     given.indices("empires.imperialist", {runs, empires}, countries),
                     given.array<bool>("empires.alive", {runs, empires}), empires};
    if (searches == 0) return all;
    first.rates = given.array("rates", {runs, 2, countries});
    first.units = given.array("units", {runs, first.task.m()});
    first.searches = read_searches(given, "searches", first.task, runs, searches);
    first.roles = read_roles(given, "roles", runs, searches);
    first.evidence = read_evidence(given, "evidence", runs, 1);
    return all;
}

inline const Index* read_seed(const Arguments& given, const Run& run) {
    if (run.task.x0_count > run.countries.count) Arguments::refuse("x0", "has too many points");
    return given.array<Index>("seed", {2});
}

inline OldSearches read_old_searches(const Arguments& given, const Task& task) {
    const Index runs = given.length<Index>("rows"), count = given.count("old.search_count", 1);
    return {read_searches(given, "old.searches", task, runs, count), read_roles(given, "old.roles", runs, count)};
}

}  // namespace torchmica
