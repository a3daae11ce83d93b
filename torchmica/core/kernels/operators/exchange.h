// The twin of operators/exchange.py: exchanging the positions of imperialist and colony.
#pragma once

#include "empires.h"

namespace torchmica {

// Each empire's best member becomes its imperialist; on a tie the imperialist stays.
KERNEL void exchange(const Points& countries, const Empires& empires) {
    for (Index first = 0; first < countries.count; first += LANES) {
        // Few colonies win, so whole vectors of them are ruled out at once.
        Index leaders[LANES];
        empires.leaders_from(first, countries.count, leaders);
        const Grade<Real> led = {gather(countries.f, leaders), gather(countries.infeasibility, leaders), Real{}};
        if (!any(countries.grades_from(first).beats(led))) continue;
        for (Index i = first; i < at_most(first + LANES, countries.count); ++i) {
            if (countries.grade(i).beats(countries.grade(empires.leader(i)))) empires.imperialist[empires.owner[i]] = i;
        }
    }
}

}  // namespace torchmica
