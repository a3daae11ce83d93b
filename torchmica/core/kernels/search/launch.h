// The twin of search/launch.py: starting the searches, starting them again, and changing their number.
#pragma once

#include "../runs.h"
#include "starts.h"

namespace torchmica {

// Searches from the user's points and then from the best countries, which were drawn with `reach` [countries, n].
template <class Memory>
KERNEL void first_searches(const Run& run, const double* reach, Memory memory) {
    const Task& task = run.task;
    const Points& countries = run.countries;
    Index* order = memory.indices(countries.count);
    argsort(order, countries.count, [&](Index a, Index b) {
        const bool given = a < task.x0_count;
        return given != (b < task.x0_count) ? given : countries.grade(a).beats(countries.grade(b));
    });
    for (Index i = 0; i < run.roles.count; ++i) {
        const Search search = run.search(i);
        const Index country = order[i % countries.count];
        for (Index j = 0; j < task.n; ++j) {
            search.x[j] = countries.axis(j)[country];
            search.previous[j] = countries.axis(j)[countries.count - 1 - country];
            search.reach[j] = reach[country * task.n + j];
        }
        search.start(task, false);
        run.roles.independent[i] = true;
        run.roles.idle[i] = run.roles.leading[i] = run.roles.blocked[i] = false;
    }
}

// Start search number i again. If no search has polished the best point, it starts from there instead.
OUTLINED StartKind launch(const Run& run, Index i) {
    const Task& task = run.task;
    const Roles& roles = run.roles;
    const Search search = run.search(i);
    const Column best = run.archive.point(0);
    const bool feasible = run.archive.grade(0).feasible();
    const bool claims =
        !*run.evidence.claimed && (feasible || *run.evidence.tried >= RESTORE_AFTER) && !roles.has_leader();
    scatter(task, run.key, i, roles.count, {search.previous, 1}, search.reach);
    const StartKind kind = choose_start(task, run.key, run.countries, run.empires, best, search.previous, i, search.x);
    // While f has never been finite, every other search starts at |x|, to suit logarithms and roots.
    for (Index j = 0; i % 2 == 0 && !is_finite(run.archive.f[0]) && j < task.n; ++j)
        search.x[j] = task.confine(j, absolute(search.x[j]));
    if (claims) {
        for (Index j = 0; j < task.n; ++j) search.x[j] = best[j];
        roles.leading[i] = *run.evidence.claimed = true;
    }
    search.start(task, claims && !feasible);
    roles.independent[i] = kind.independent && !claims;
    roles.idle[i] = roles.blocked[i] = false;
    return kind;
}

// The first run's searches, before their number changed.
struct OldSearches {
    Search searches;
    Roles roles;
};

// Fill the run's searches from its old ones. The leading one and the oldest go on; new ones start idle.
template <class Memory>
KERNEL void regroup(const Run& run, const OldSearches& before, Memory memory) {
    const Search old = before.searches.offset(run.task, run.place * before.roles.count);
    const Roles old_roles = before.roles.offset(run.place * before.roles.count), roles = run.roles;
    const auto worth = [&](Index i) {
        return old_roles.idle[i] ? -1 : old.age[i] + (old_roles.leading[i] ? LEADING_AGE : 0);
    };
    Index* order = memory.indices(old_roles.count);
    argsort(order, old_roles.count, [&](Index a, Index b) { return worth(a) > worth(b); });
    for (Index i = 0; i < roles.count; ++i) {
        const bool kept = i < old_roles.count;
        const Index from = order[kept ? i : old_roles.count - 1];
        run.search(i).copy_from(run.task, old.offset(run.task, from));
        roles.idle[i] = !kept || old_roles.idle[from];
        roles.independent[i] = kept && old_roles.independent[from];
        roles.leading[i] = kept && old_roles.leading[from];
        roles.blocked[i] = kept && old_roles.blocked[from];
    }
}

}  // namespace torchmica
