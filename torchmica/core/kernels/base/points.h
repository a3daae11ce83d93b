// The twin of base/points.py: evaluated points, and the one order in which all methods rank them.
#pragma once

#include "../vectors.h"
#include "rng.h"

namespace torchmica {

template <class T = double>
struct Grade {
    T f, infeasibility, violation;

    KERNEL auto feasible() const { return infeasibility == 0.0; }
    KERNEL auto beats(const Grade& other) const {
        return infeasibility < other.infeasibility || (infeasibility == other.infeasibility && f < other.f);
    }
};

// One run's points, with their grades.
struct Points {
    double* x;  // [n, count]
    double *f, *infeasibility, *violation;
    Index count, n;

    KERNEL Column point(Index i) const { return {x + i, count}; }
    KERNEL double* axis(Index j) const { return x + j * count; }
    KERNEL Grade<> grade(Index i) const { return {f[i], infeasibility[i], violation[i]}; }

    KERNEL Grade<Real> grades_from(Index i) const {
        return {load(f + i, count - i), load(infeasibility + i, count - i), load(violation + i, count - i)};
    }

    KERNEL void put_grades_from(Index i, const Grade<Real>& grades) const {
        store(f + i, grades.f, count - i);
        store(infeasibility + i, grades.infeasibility, count - i);
        store(violation + i, grades.violation, count - i);
    }

    KERNEL void put(Index i, Column from, const Grade<>& given) const {
        for (Index j = 0; j < n; ++j) axis(j)[i] = from[j];
        f[i] = given.f;
        infeasibility[i] = given.infeasibility;
        violation[i] = given.violation;
    }

    KERNEL void put_all(const Points& from) const {
        copy(x, from.x, n * count);
        copy(f, from.f, count);
        copy(infeasibility, from.infeasibility, count);
        copy(violation, from.violation, count);
    }

    KERNEL Index best() const {
        Index found = 0;
        for (Index i = 1; i < count; ++i) found = grade(i).beats(grade(found)) ? i : found;
        return found;
    }

    KERNEL void order(Index* indices) const {
        argsort(indices, count, [&](Index a, Index b) { return grade(a).beats(grade(b)); });
    }
};

template <class Memory>
KERNEL Points make_points(Memory& memory, Index count, Index n) {
    return {memory.reals(n * count), memory.reals(count), memory.reals(count), memory.reals(count), count, n};
}

// Formula (5) as one number: infeasible costs lie above the worst feasible one.
class Cost {
   public:
    KERNEL Cost(const Points& points, double largest) : points_(points), limit_(std::sqrt(largest)) {
        Real worst = filled(-INFINITE);
        for (Index i = 0; i < points.count; i += LANES) {
            const Grade<Real> grades = points.grades_from(i);
            worst = grades.feasible() ? at_least(worst, grades.f) : worst;
        }
        worst_ = finite_or_zero(greatest(worst));
    }

    KERNEL double operator[](Index i) const {
        return clamp(points_.infeasibility[i] == 0 ? points_.f[i] : worst_ + points_.infeasibility[i], -limit_, limit_);
    }

   private:
    Points points_;
    double limit_, worst_ = 0;
};

// A uniformly chosen index below `count` at which `holds` is true; else 0.
template <class Test>
KERNEL Index pick(Index count, Test holds, double draw) {
    Index found = 0;
    for (Index i = 0; i < count; ++i) found += holds(i) ? 1 : 0;
    Index skip = index_below(found, draw);
    for (Index i = 0; i < count; ++i) {
        if (holds(i) && skip-- == 0) return i;
    }
    return 0;
}

}  // namespace torchmica
