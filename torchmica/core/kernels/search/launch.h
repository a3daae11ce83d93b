// The twin of search/launch.py: starting the searches, starting them again, and changing their number.
#pragma once

#include "review.h"
#include "starts.h"

namespace torchmica {

// Searches from the user's points and then from the best countries, which were drawn with `reach` [countries, n].
template <class Memory>
KERNEL void first_searches(const Task& task, const Points& countries, const double* reach, const Search& searches,
                           const Roles& roles, Memory memory) {
    Index* order = memory.indices(countries.count);
    argsort(order, countries.count, [&](Index a, Index b) {
        const bool given = a < task.x0_count;
        return given != (b < task.x0_count) ? given : countries.grade(a).beats(countries.grade(b));
    });
    for (Index i = 0; i < roles.count; ++i) {
        const Search search = searches.next(task, i);
        const Index country = order[i % countries.count];
        for (Index j = 0; j < task.n; ++j) {
            search.x[j] = countries.axis(j)[country];
            search.previous[j] = countries.axis(j)[countries.count - 1 - country];
            search.reach[j] = reach[country * task.n + j];
        }
        search.start(task, false);
        roles.independent[i] = true;
        roles.idle[i] = roles.leading[i] = roles.blocked[i] = false;
    }
}

// Start search number i again, and tell what its start would be. It may take up a best point that nobody has polished.
KERNEL StartKind launch(const Task& task, const Key& key, const Points& countries, const Empires& empires,
                        const Points& archive, const Search& search, const Roles& roles, const Evidence& evidence,
                        Index i) {
    const bool feasible = archive.grade(0).feasible();
    const bool claims = !*evidence.claimed && (feasible || *evidence.tried >= RESTORE_AFTER) && !roles.has_leader();
    scatter(task, key, i, roles.count, {search.previous, 1}, search.reach);
    const StartKind kind = choose_start(task, key, countries, empires, archive.point(0), search.previous, i, search.x);
    // Logarithms and roots want every variable to be positive, which few random points are.
    for (Index j = 0; i % 2 == 0 && !is_finite(archive.f[0]) && j < task.n; ++j)
        search.x[j] = task.confine(j, absolute(search.x[j]));
    if (claims) {
        for (Index j = 0; j < task.n; ++j) search.x[j] = archive.point(0)[j];
        roles.leading[i] = *evidence.claimed = true;
    }
    search.start(task, claims && !feasible);
    roles.independent[i] = kind.independent && !claims;
    roles.idle[i] = roles.blocked[i] = false;
    return kind;
}

// Fill `searches` from the `old` ones. The leading one and the oldest go on; new ones start idle.
template <class Memory>
KERNEL void regroup(const Task& task, const Search& old, const Roles& old_roles, const Search& searches,
                    const Roles& roles, Memory memory) {
    const auto worth = [&](Index i) {
        return old_roles.idle[i] ? -1 : old.age[i] + (old_roles.leading[i] ? LEADING_AGE : 0);
    };
    Index* order = memory.indices(old_roles.count);
    argsort(order, old_roles.count, [&](Index a, Index b) { return worth(a) > worth(b); });
    for (Index i = 0; i < roles.count; ++i) {
        const bool kept = i < old_roles.count;
        const Index from = order[kept ? i : old_roles.count - 1];
        searches.next(task, i).take_over(task, old.next(task, from));
        roles.idle[i] = !kept || old_roles.idle[from];
        roles.independent[i] = kept && old_roles.independent[from];
        roles.leading[i] = kept && old_roles.leading[from];
        roles.blocked[i] = kept && old_roles.blocked[from];
    }
}

}  // namespace torchmica
