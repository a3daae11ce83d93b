// The twin of search/qp.py, by another method: one elastic quadratic programme, by dual active sets.
//
//     minimise  g.d + d.H.d / 2 + penalty * sum(max(0, c + A d))   over  lower <= d <= upper
//
// Goldfarb and Idnani (1983) start from the minimum without constraints, and take in one violated side at a time.
// Here a multiplier may also reach the penalty. As max(0, r) = r + max(0, -r), that side then joins the objective
// and lives on as its opposite, with a multiplier of 0. Sides are the m rows, then the upper and the lower bounds.
#pragma once

#include "vectors.h"

namespace torchmica {

constexpr double BOUND_PENALTY = 1e4;
// Curvature over the box, beside a gradient of order 1. It keeps the free minimum near enough to come back from.
constexpr double LEAST_CURVATURE = 1e-10;
constexpr double FIRST_RIDGE = 16 * EPS, RIDGE_GROWTH = 1e3;  // shares of the diagonal, until H factorises
constexpr double DEPENDENT = 1e-13;                           // a side with less of its own lies in the others' span
constexpr double STEP_NOISE = 1e-13;                          // violations below this share of the step are rounding
constexpr Index MOST_REFINEMENTS = 3, PIVOTS_PER_SIDE = 10;
constexpr Index ROWS_AT_ONCE = 256;  // among which the most violated is sought
constexpr Index SLOW_SIZE = 100;     // from which one programme is slow enough to watch the time

// Scale it so that the gradient and each row are of order 1. Every variable has room to move.
struct Programme {
    Index n, m;
    double* hessian;   // [n, n]
    double* gradient;  // [n]
    double* rows;      // [m, n]
    double* values;    // [m]
    double *lower, *upper;
    double penalty;
};

template <class Memory> KERNEL Programme make_programme(Index n, Index m, Memory& memory) {
    return {n, m, memory.reals(n * n), memory.reals(n), memory.reals(m * n), memory.reals(m), memory.reals(n), memory.reals(n), 0.0};
}

// With H = L L' and the active normals N, it keeps J = L^-T Q and the triangle R, where J' N = [R; 0].
class ActiveSet {
   public:
    // With room for programmes of up to n variables and m rows.
    template <class Memory>
    KERNEL ActiveSet(Index n, Index m, Memory& memory)
        : basis_(memory.reals(n * n)),
          triangle_(memory.reals(n * n)),
          step_(memory.reals(n)),
          duals_(memory.reals(n)),
          coordinates_(memory.reals(n)),
          move_(memory.reals(n)),
          trade_(memory.reals(n)),
          signs_(memory.reals(m + 2 * n)),
          active_(memory.indices(n)),
          is_active_(memory.flags(m + 2 * n)) {}

    // `halt()` may end the work early. A programme that is not finite gets the shortest step in its box.
    // Rounding is judged against the step, or against `least_step` if that is longer.
    template <class Halt> KERNEL void solve(const Programme& programme, Halt halt, double least_step = 0) {
        qp_ = programme;
        least_step_ = least_step;
        n_ = qp_.n;
        count_ = next_row_ = 0;
        const Index sides = qp_.m + 2 * n_;
        const auto late = [&] { return n_ >= SLOW_SIZE && halt(); };
        fill(signs_, 1, sides);
        fill(is_active_, false, sides);
        fill(step_, 0, n_);
        if (factorise(late)) {
            Index refinements = 0;
            for (Index k = 0; k < n_; ++k) add_scaled(step_, -dot(column(k), qp_.gradient, k + 1), column(k), k + 1);
            farthest_ = largest_size(step_, n_);
            bool refined = false;
            for (Index left = PIVOTS_PER_SIDE * sides; left > 0 && !late(); --left) {
                const Index side = most_violated();
                if (side < 0 && (refined || refinements++ == MOST_REFINEMENTS)) break;
                refined = side < 0;
                refined ? refine() : take_in(side);
            }
        }
        for (Index j = 0; j < n_; ++j) step_[j] = clamp(number_or_zero(step_[j]), qp_.lower[j], qp_.upper[j]);
    }

    KERNEL const double* step() const { return step_; }

    KERNEL void multipliers(double* found) const {
        for (Index i = 0; i < qp_.m; ++i) found[i] = signs_[i] < 0 ? qp_.penalty : 0.0;
        for (Index k = 0; k < count_; ++k) {
            if (active_[k] < qp_.m) found[active_[k]] += signs_[active_[k]] * number_or_zero(duals_[k]);
        }
    }

    // The second-order correction [n]: the least move that cancels `error(row)` in the active rows.
    template <class Error> KERNEL const double* correction(Error error) {
        for (Index k = 0; k < count_; ++k) trade_[k] = active_[k] < qp_.m ? signs_[active_[k]] * error(active_[k]) : 0.0;
        solve_transposed(trade_);
        fill(move_, 0, n_);
        for (Index k = 0; k < count_; ++k) add_scaled(move_, -trade_[k], column(k), n_);
        for (Index j = 0; j < n_; ++j) move_[j] = finite_or_zero(move_[j]);
        return move_;
    }

   private:
    KERNEL double* column(Index k) const { return basis_ + k * n_; }
    KERNEL double* triangle(Index k) const { return triangle_ + k * n_; }  // column k of R
    KERNEL double cap(Index side) const { return side < qp_.m ? qp_.penalty : BOUND_PENALTY * qp_.penalty; }
    KERNEL Index variable(Index side) const { return side < qp_.m + n_ ? side - qp_.m : side - qp_.m - n_; }
    KERNEL double outward(Index side) const { return side < qp_.m + n_ ? 1.0 : -1.0; }

    INLINED double violation(Index side) const {
        if (side < qp_.m) return signs_[side] * (qp_.values[side] + dot(qp_.rows + side * n_, step_, n_));
        const Index j = variable(side);
        return signs_[side] * (outward(side) > 0 ? step_[j] - qp_.upper[j] : qp_.lower[j] - step_[j]);
    }

    // to += factor * the side's normal, as it was stated
    KERNEL void add_normal(double* to, double factor, Index side) const {
        if (side < qp_.m) {
            add_scaled(to, factor, qp_.rows + side * n_, n_);
        } else {
            to[variable(side)] += factor * outward(side);
        }
    }

    // J = L^-T. The first rows of L, which R has no use for yet, stand in `triangle_`.
    template <class Late> KERNEL bool factorise(Late late) {
        double size = TINY;
        for (Index j = 0; j < n_; ++j) size = at_least(size, qp_.upper[j] - qp_.lower[j]);
        floor_ = LEAST_CURVATURE / size;
        for (ridge_ = FIRST_RIDGE; !cholesky(late); ridge_ *= RIDGE_GROWTH) {
            if (ridge_ > 1 || late()) return false;
        }
        for (Index i = 0; i < n_; ++i) {
            if (late()) return false;
            const double* row = triangle(i);
            fill(column(i), 0, n_);
            for (Index k = 0; k < i; ++k) {
                if (row[k] != 0) add_scaled(column(i), -row[k] * row[i], column(k), k + 1);
            }
            column(i)[i] = row[i];
        }
        return true;
    }

    // The diagonal holds inverses.
    template <class Late> KERNEL bool cholesky(Late late) {
        for (Index i = 0; i < n_; ++i) {
            double* row = triangle(i);
            const double* given = qp_.hessian + i * n_;
            for (Index k = 0; k < i; ++k) row[k] = (given[k] - dot(row, triangle(k), k)) * triangle(k)[k];
            const double pivot = given[i] * (1 + ridge_) + floor_ - dot(row, row, i);
            if (!(pivot > 0.5 * ridge_ * given[i] && pivot > 0 && pivot < INFINITE) || late()) return false;
            row[i] = 1 / std::sqrt(pivot);
        }
        return true;
    }

    // -1 if there is none.
    KERNEL Index most_violated() {
        double worst = STEP_NOISE * at_least(largest_size(step_, n_), least_step_) + FIRST_RIDGE * farthest_;
        Index found = -1;
        for (Index j = 0; j < n_; ++j) {
            const Index upper = qp_.m + j, lower = upper + n_;
            const double above = is_active_[upper] ? 0.0 : signs_[upper] * (step_[j] - qp_.upper[j]);
            const double below = is_active_[lower] ? 0.0 : signs_[lower] * (qp_.lower[j] - step_[j]);
            found = at_least(above, below) > worst ? (above > below ? upper : lower) : found;
            worst = at_least(worst, at_least(above, below));
        }
        for (Index seen = 0; seen < qp_.m; ++seen) {
            if (found >= 0 && seen > 0 && seen % ROWS_AT_ONCE == 0) break;
            const double size = is_active_[next_row_] ? 0.0 : violation(next_row_);
            found = size > worst ? next_row_ : found;
            worst = at_least(worst, size);
            next_row_ = next_row_ + 1 < qp_.m ? next_row_ + 1 : 0;
        }
        return found;
    }

    // Raise the side's multiplier until it is met or has reached its cap; others leave as theirs reach 0 or a cap.
    KERNEL void take_in(Index side) {
        const double sign = side < qp_.m ? signs_[side] : signs_[side] * outward(side);
        for (Index k = 0; k < n_; ++k) {
            coordinates_[k] = sign * (side < qp_.m ? dot(column(k), qp_.rows + side * n_, n_) : column(k)[variable(side)]);
        }
        double dual = 0, unmet = violation(side);
        for (;;) {
            const double spanned = dot(coordinates_, coordinates_, count_);
            double own = dot(coordinates_ + count_, coordinates_ + count_, n_ - count_);
            own = own > DEPENDENT * DEPENDENT * spanned ? own : 0.0;
            copy(trade_, coordinates_, count_);
            solve_triangle(trade_);

            double rise = cap(side) - dual;
            const bool reachable = unmet < rise * own;
            rise = reachable ? unmet / own : rise;
            const Index leaving = first_to_leave(rise);
            if (own > 0) {
                fill(move_, 0, n_);
                for (Index k = count_; k < n_; ++k) add_scaled(move_, coordinates_[k], column(k), n_);
                add_scaled(step_, -rise, move_, n_);
                farthest_ = at_least(farthest_, largest_size(step_, n_));
            }
            add_scaled(duals_, -rise, trade_, count_);
            dual += rise;
            unmet = at_least(unmet - rise * own, 0.0);
            if (leaving >= 0) {
                if (trade_[leaving] < 0) signs_[active_[leaving]] *= -1;
                drop(leaving);
            } else if (reachable && own > 0) {
                add(side, dual, own);
                return;
            } else {
                signs_[side] *= -1;
                return;
            }
        }
    }

    // The place of the active side that first stops the `rise`, which is shortened to it; else -1.
    KERNEL Index first_to_leave(double& rise) const {
        Index leaving = -1;
        for (Index k = 0; k < count_; ++k) {
            const double room = at_least(trade_[k] > 0 ? duals_[k] : cap(active_[k]) - duals_[k], 0.0);
            if (room < rise * absolute(trade_[k])) {
                rise = room / absolute(trade_[k]);
                leaving = k;
            }
        }
        return leaving;
    }

    // A Householder reflection turns the free columns of J so that only the first meets the new normal.
    KERNEL void add(Index side, double dual, double own) {
        const double first = coordinates_[count_], length = -std::copysign(std::sqrt(own), first);
        const double factor = 1 / (own - first * length);
        add_scaled(move_, -length, column(count_), n_);
        coordinates_[count_] -= length;
        for (Index k = count_; k < n_; ++k) add_scaled(column(k), -factor * coordinates_[k], move_, n_);
        copy(triangle(count_), coordinates_, count_);
        triangle(count_)[count_] = length;
        duals_[count_] = dual;
        active_[count_++] = side;
        is_active_[side] = true;
    }

    // Givens rotations make R a triangle again. They turn J, and the coordinates of the side that is on its way in.
    KERNEL void drop(Index place) {
        is_active_[active_[place]] = false;
        --count_;
        for (Index k = place; k < count_; ++k) {
            active_[k] = active_[k + 1];
            duals_[k] = duals_[k + 1];
            copy(triangle(k), triangle(k + 1), k + 2);
        }
        for (Index k = place; k < count_; ++k) {
            const double a = triangle(k)[k], b = triangle(k)[k + 1], inverse = 1 / std::sqrt(a * a + b * b);
            const double cosine = a * inverse, sine = b * inverse;
            const auto rotate = [=](double& x, double& y) {
                const double turned = cosine * x + sine * y;
                y = cosine * y - sine * x;
                x = turned;
            };
            double *left = column(k), *right = column(k + 1);
            for (Index j = 0; j < n_; ++j) rotate(left[j], right[j]);
            for (Index later = k; later < count_; ++later) rotate(triangle(later)[k], triangle(later)[k + 1]);
            rotate(coordinates_[k], coordinates_[k + 1]);
        }
    }

    // A Newton step on the active set removes the rounding of a path that began far outside the box.
    KERNEL void refine() {
        for (Index j = 0; j < n_; ++j) {
            const double* row = qp_.hessian + j * n_;
            move_[j] = qp_.gradient[j] + dot(row, step_, n_) + (ridge_ * row[j] + floor_) * step_[j];
        }
        for (Index side = 0; side < qp_.m + 2 * n_; ++side) {
            if (signs_[side] < 0) add_normal(move_, cap(side), side);
        }
        for (Index k = 0; k < count_; ++k) add_normal(move_, signs_[active_[k]] * duals_[k], active_[k]);
        for (Index k = 0; k < n_; ++k) coordinates_[k] = dot(column(k), move_, n_);
        for (Index k = count_; k < n_; ++k) add_scaled(step_, -coordinates_[k], column(k), n_);
        for (Index k = 0; k < count_; ++k) trade_[k] = violation(active_[k]);
        solve_transposed(trade_);
        for (Index k = 0; k < count_; ++k) {
            add_scaled(step_, -trade_[k], column(k), n_);
            trade_[k] -= coordinates_[k];
        }
        solve_triangle(trade_);
        for (Index k = 0; k < count_; ++k) duals_[k] = clamp(duals_[k] + trade_[k], 0.0, cap(active_[k]));
        farthest_ = largest_size(step_, n_);
    }

    // x = R^-1 x
    KERNEL void solve_triangle(double* x) const {
        for (Index k = count_ - 1; k >= 0; --k) {
            x[k] /= triangle(k)[k];
            add_scaled(x, -x[k], triangle(k), k);
        }
    }

    // x = R^-T x
    KERNEL void solve_transposed(double* x) const {
        for (Index k = 0; k < count_; ++k) x[k] = (x[k] - dot(triangle(k), x, k)) / triangle(k)[k];
    }

    double *basis_, *triangle_;  // J and R, by columns
    double *step_, *duals_;
    double *coordinates_, *move_, *trade_;  // J' a for a new normal a, and how step and duals change with its dual
    double* signs_;                         // -1 for a side that lives on as its opposite
    Index* active_;
    bool* is_active_;
    Programme qp_{};
    Index n_ = 0, count_ = 0, next_row_ = 0;
    double ridge_ = 0, floor_ = 0, farthest_ = 0, least_step_ = 0;
};

}  // namespace torchmica
