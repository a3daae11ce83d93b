// The twin of search/solvers/qp.py, by another method: one elastic quadratic programme, by dual active sets.
//
//     minimise  g.d + d.H.d / 2 + penalty * sum(max(0, c + A d))   over  lower <= d <= upper
//
// Goldfarb and Idnani (1983) start from the minimum without constraints, and take in one violated side at a time.
// Here a multiplier may also reach the penalty. As max(0, r) = r + max(0, -r), that side then joins the objective
// and is replaced by its opposite, with a multiplier of 0. Sides are the m rows, then the upper and the lower bounds.
#pragma once

#include "../../vectors.h"

namespace torchmica {

// The least curvature across the box, for a gradient of order 1. With less, the unconstrained minimum would lie so far
// out that the way back lost all digits.
constexpr double CURVATURE_FLOOR = 1e-10;
constexpr double FIRST_RIDGE = 16 * EPS, RIDGE_GROWTH = 1e3;  // shares of the diagonal, until H factorises
constexpr double DEPENDENT = 1e-13;   // a normal with a smaller share outside the active span is dependent
constexpr double STEP_NOISE = 1e-13;  // violations below this share of the step are rounding
constexpr Index MOST_REFINEMENTS = 3, PIVOTS_PER_SIDE = 10;
constexpr double FAR_START = 30;     // refine if the path went so many times farther out than its end
constexpr Index ROWS_AT_ONCE = 256;  // the search for a violated row may stop after so many
constexpr Index SLOW_SIZE = 100;     // variables, from which a programme is slow enough to call `halt`

// A `halt` for work that is never cut short.
struct NeverHalt {
    KERNEL bool operator()() const { return false; }
};

// The caller scales it so that the gradient and each row are of order 1, and leaves out variables that cannot move.
struct QuadraticProgramme {
    Index n, m;
    Padded hessian;   // [n, n]
    Padded gradient;  // [n]
    Padded rows;      // [m, n]
    Padded values;    // [m]
    Padded lower, upper;
    double penalty;

    KERNEL Padded hessian_row(Index j) const { return hessian.row(j, n); }
    KERNEL Padded row(Index i) const { return rows.row(i, n); }
};

template <class Memory>
KERNEL QuadraticProgramme make_programme(Index n, Index m, Memory& memory) {
    const auto take = [&](Index count, Index size) { return make_padded(memory, count, size); };
    return {n, m, take(n, n), take(1, n), take(m, n), take(1, m), take(1, n), take(1, n), 0.0};
}

// With H = L L' and the active normals N, it keeps J = L^-T Q and the triangle R, where J' N = [R; 0].
class ActiveSet {
   public:
    // With room for programmes of up to n variables and m rows.
    template <class Memory>
    KERNEL ActiveSet(Index n, Index m, Memory& memory)
        : basis_(make_padded(memory, n, n)),
          triangle_(make_padded(memory, n, n)),
          columns_(make_padded(memory, n, m)),
          step_(make_padded(memory, 1, n)),
          move_(make_padded(memory, 1, n)),
          coordinates_(make_padded(memory, 1, n)),
          rest_(make_padded(memory, 1, n)),
          gates_(make_padded(memory, 1, padded(m) + 2 * padded(n))),
          signs_(memory.reals(padded(m) + 2 * padded(n))),
          inverses_(memory.reals(n)),
          duals_(memory.reals(n)),
          rates_(memory.reals(n)),
          active_(memory.indices(n)) {}

    // `halt()` may end the work early. A programme that is not finite gets the shortest step in its box.
    template <class Halt>
    OUTLINED void solve(const QuadraticProgramme& programme, Halt halt) {
        begin(programme);
        const auto late = [&] { return n_ >= SLOW_SIZE && halt(); };
        if (factorise(late)) {
            for (Index k = 0; k < n_; ++k) coordinates_[k] = dot(column(k), qp_.gradient, k + 1);
            add_to_step(-1, coordinates_, 0, n_);
            Index refinements = 0;
            for (Index left = PIVOTS_PER_SIDE * (qp_.m + 2 * n_); left > 0 && !late(); --left) {
                const Index side = most_violated(STEP_NOISE * length_ + FIRST_RIDGE * farthest_);
                if (side >= 0) {
                    activate(side);
                } else if (farthest_ > FAR_START * length_ && refinements++ < MOST_REFINEMENTS) {
                    refine();
                } else {
                    break;
                }
            }
        }
        for (Index v = 0; v < vectors(n_); ++v) {
            step_.at(v) = clamp(number_or_zero(step_.at(v)), qp_.lower.at(v), qp_.upper.at(v));
        }
    }

    KERNEL Padded step() const { return step_; }

    KERNEL void multipliers(double* found) const {
        for (Index i = 0; i < qp_.m; ++i) found[i] = signs_[i] < 0 ? qp_.penalty : 0.0;
        for (Index k = 0; k < count_; ++k) {
            if (is_row(active_[k])) found[active_[k]] += signs_[active_[k]] * number_or_zero(duals_[k]);
        }
    }

    // The second-order correction [n]: the least move that cancels `error(row)` in the active rows.
    template <class Error>
    KERNEL Padded correction(Error error) {
        for (Index k = 0; k < count_; ++k)
            rates_[k] = is_row(active_[k]) ? -signs_[active_[k]] * error(active_[k]) : 0.0;
        solve_transposed();
        combine(rates_, 0, count_);
        for (Index v = 0; v < vectors(n_); ++v) move_.at(v) = finite_or_zero(move_.at(v));
        return move_;
    }

   private:
    // Each kind of side starts at a whole vector.
    KERNEL Index first_upper() const { return padded(qp_.m); }
    KERNEL Index first_lower() const { return padded(qp_.m) + padded(n_); }
    KERNEL bool is_row(Index side) const { return side < first_upper(); }
    KERNEL Index variable(Index side) const { return side - (side < first_lower() ? first_upper() : first_lower()); }
    KERNEL double outward(Index side) const { return side < first_lower() ? 1.0 : -1.0; }
    KERNEL double cap(Index side) const { return is_row(side) ? qp_.penalty : BOUND_PENALTY * qp_.penalty; }
    KERNEL Padded column(Index k) const { return basis_.row(k, n_); }
    KERNEL Padded triangle(Index k) const { return triangle_.row(k, n_); }

    KERNEL void begin(const QuadraticProgramme& programme) {
        qp_ = programme;
        n_ = qp_.n;
        count_ = next_rows_ = 0;
        farthest_ = length_ = 0;
        fill(signs_, 1, first_lower() + padded(n_));
        for (Index v = 0; v < vectors(first_lower() + padded(n_)); ++v) gates_.at(v) = filled(1.0);
        step_.clear(n_);
        for (Index j = 0; j < n_; ++j) {
            columns_.row(j, qp_.m).set(qp_.m, [&](Index i) { return qp_.row(i)[j]; });
        }
    }

    KERNEL double violation(Index side) const {
        if (is_row(side)) return signs_[side] * (qp_.values[side] + dot(qp_.row(side), step_, n_));
        const Index j = variable(side);
        return signs_[side] * (outward(side) > 0 ? step_[j] - qp_.upper[j] : qp_.lower[j] - step_[j]);
    }

    // move += factor * the side's normal, as it was stated
    KERNEL void add_normal(double factor, Index side) const {
        if (is_row(side)) {
            add_scaled(move_, factor, qp_.row(side), n_);
        } else {
            move_[variable(side)] += factor * outward(side);
        }
    }

    // move = the columns of J from `first` up to `last`, times their `weights`
    template <class Numbers>
    KERNEL void combine(Numbers weights, Index first, Index last) const {
        for (Index v = 0; v < vectors(n_); ++v) move_.at(v) = Real{};
        for (Index k = first; k < last; ++k) add_scaled(move_, weights[k], column(k), n_);
    }

    // step += factor * that move
    template <class Numbers>
    OUTLINED void add_to_step(double factor, Numbers weights, Index first, Index last) {
        combine(weights, first, last);
        Real sizes{};
        for (Index v = 0; v < vectors(n_); ++v) sizes = at_least(sizes, absolute(step_.at(v) += factor * move_.at(v)));
        length_ = greatest(sizes);
        farthest_ = at_least(farthest_, length_);
    }

    template <class Late>
    KERNEL bool factorise(Late late) {
        Real sizes = filled(TINY);
        for (Index v = 0; v < vectors(n_); ++v) sizes = at_least(sizes, qp_.upper.at(v) - qp_.lower.at(v));
        floor_ = CURVATURE_FLOOR / greatest(sizes);
        for (ridge_ = FIRST_RIDGE; !eliminate(late); ridge_ *= RIDGE_GROWTH) {
            if (ridge_ > 1 || late()) return false;
        }
        return true;
    }

    // J = L^-T, by the row operations that turn H into L'. R is still empty, so its memory holds the work.
    template <class Late>
    KERNEL bool eliminate(Late late) {
        for (Index v = 0; v < n_ * vectors(n_); ++v) {
            triangle_.at(v) = qp_.hessian.at(v);
            basis_.at(v) = Real{};
        }
        for (Index k = 0; k < n_; ++k) {
            const Padded row = triangle(k), done = column(k);
            const double ridge = ridge_ * qp_.hessian_row(k)[k], pivot = row[k] + ridge + floor_;
            if (!(pivot > 0.5 * ridge && pivot > 0 && pivot < INFINITE) || late()) return false;
            const double inverse = 1 / pivot, root = std::sqrt(inverse);
            done.at(k / LANES) += each_lane([&](Index place) { return place == k % LANES ? 1.0 : 0.0; });
            for (Index i = k + 1; i < n_; ++i) {
                const double factor = -row[i] * inverse;
                if (factor == 0) continue;
                const Padded later = triangle(i);
                for (Index v = i / LANES; v < vectors(n_); ++v) later.at(v) += factor * row.at(v);
                add_scaled(column(i), factor, done, k + 1);
            }
            for (Index v = 0; v < vectors(k + 1); ++v) done.at(v) *= root;
        }
        return true;
    }

    // The side that is violated most, if that is by more than `noise`; else -1.
    KERNEL Index most_violated(double noise) {
        Real worst = filled(noise), found = filled(-1.0);
        const auto consider = [&](Index first, Real violations) {
            violations *= gates_.at(first / LANES);
            found = violations > worst ? to_real(lane_numbers()) + static_cast<double>(first) : found;
            worst = at_least(worst, violations);
        };
        for (Index v = 0; v < vectors(n_); ++v) {
            consider(first_upper() + v * LANES, step_.at(v) - qp_.upper.at(v));
            consider(first_lower() + v * LANES, qp_.lower.at(v) - step_.at(v));
        }
        for (Index seen = 0; seen < qp_.m; seen += LANES) {
            if (seen > 0 && seen % ROWS_AT_ONCE == 0 && any(found >= 0.0)) break;
            Real levels = qp_.values.at(next_rows_);
            for (Index j = 0; j < n_; ++j) levels += step_[j] * columns_.row(j, qp_.m).at(next_rows_);
            consider(next_rows_ * LANES, levels);
            next_rows_ = next_rows_ + 1 < vectors(qp_.m) ? next_rows_ + 1 : 0;
        }
        return static_cast<Index>(greatest(worst == greatest(worst) ? found : filled(-1.0)));
    }

    // Raise the side's multiplier until the side is met or the multiplier reaches its cap. On the way, an active side
    // leaves when its own multiplier reaches 0 or its cap.
    KERNEL void activate(Index side) {
        if (is_row(side)) {
            coordinates_.set(n_, [&](Index k) { return signs_[side] * dot(column(k), qp_.row(side), n_); });
        } else {
            coordinates_.set(n_, [&](Index k) { return signs_[side] * outward(side) * column(k)[variable(side)]; });
        }
        double dual = 0, unmet = violation(side);
        for (;;) {
            const double own = split_coordinates();
            solve_triangle();
            double rise = cap(side) - dual;
            const bool reachable = unmet < rise * own;
            rise = reachable ? unmet / own : rise;
            const Index leaving = first_to_leave(rise);
            if (own > 0) add_to_step(-rise, coordinates_, count_, n_);
            for (Index k = 0; k < count_; ++k) duals_[k] -= rise * rates_[k];
            dual += rise;
            unmet = at_least(unmet - rise * own, 0.0);
            if (leaving >= 0) {
                if (rates_[leaving] < 0) signs_[active_[leaving]] *= -1;
                drop(leaving);
            } else if (reachable && own > 0) {
                add(side, dual, own);
                return;
            } else {
                gates_[side] = signs_[side] *= -1;
                return;
            }
        }
    }

    // Put the new normal's coordinates within the active span in `rest_`. Returns the squared length of the other
    // coordinates, or 0 if that is only rounding.
    KERNEL double split_coordinates() const {
        Real spanned{}, own{};
        for (Index v = 0; v < vectors(n_); ++v) {
            const auto is_spanned = to_real(lane_numbers()) < static_cast<double>(count_ - v * LANES);
            const Real part = coordinates_.at(v), inside = rest_.at(v) = is_spanned ? part : Real{};
            spanned += inside * inside;
            own += is_spanned ? Real{} : part * part;
        }
        return total(own) > DEPENDENT * DEPENDENT * total(spanned) ? total(own) : 0.0;
    }

    // The place of the active side that first stops the `rise`, which is shortened to it; else -1.
    KERNEL Index first_to_leave(double& rise) const {
        Index leaving = -1;
        for (Index k = 0; k < count_; ++k) {
            const double dual = duals_[k], after = dual - rise * rates_[k], most = cap(active_[k]);
            if (after < 0 || after > most) {
                rise = at_most(at_least(rates_[k] > 0 ? dual : most - dual, 0.0) / absolute(rates_[k]), rise);
                leaving = k;
            }
        }
        return leaving;
    }

    // A Householder reflection turns the free columns of J so that only the first meets the new normal.
    KERNEL void add(Index side, double dual, double own) {
        const double first = coordinates_[count_], length = -std::copysign(std::sqrt(own), first);
        const double factor = -1 / (own - first * length);
        split_coordinates();
        for (Index v = 0; v < vectors(n_); ++v) triangle(count_).at(v) = rest_.at(v);
        add_scaled(move_, -length, column(count_), n_);
        add_scaled(column(count_), factor * (first - length), move_, n_);
        for (Index k = count_ + 1; k < n_; ++k) add_scaled(column(k), factor * coordinates_[k], move_, n_);
        inverses_[count_] = 1 / length;
        duals_[count_] = dual;
        active_[count_++] = side;
        gates_[side] = 0;
    }

    // Givens rotations make R a triangle again. They turn J, and the coordinates of the side that is on its way in.
    KERNEL void drop(Index place) {
        gates_[active_[place]] = signs_[active_[place]];
        --count_;
        for (Index k = place; k < count_; ++k) {
            active_[k] = active_[k + 1];
            duals_[k] = duals_[k + 1];
            for (Index v = 0; v < vectors(n_); ++v) triangle(k).at(v) = triangle(k + 1).at(v);
            const double a = triangle(k)[k], b = 1 / inverses_[k + 1];
            inverses_[k] = 1 / std::sqrt(a * a + b * b);
            triangle(k)[k] = 0;
            const auto rotate = [cosine = a * inverses_[k], sine = b * inverses_[k]](auto& x, auto& y) {
                const auto turned = cosine * x + sine * y;
                y = cosine * y - sine * x;
                x = turned;
            };
            for (Index v = 0; v < vectors(n_); ++v) rotate(column(k).at(v), column(k + 1).at(v));
            for (Index later = k + 2; later <= count_; ++later) rotate(triangle(later)[k], triangle(later)[k + 1]);
            rotate(coordinates_[k], coordinates_[k + 1]);
        }
    }

    // A Newton step on the active set removes the rounding of a path that began far outside the box.
    KERNEL void refine() {
        move_.set(n_, [&](Index j) { return qp_.gradient[j] + (ridge_ * qp_.hessian_row(j)[j] + floor_) * step_[j]; });
        for (Index j = 0; j < n_; ++j) add_scaled(move_, step_[j], qp_.hessian_row(j), n_);
        for (Index side = 0; side < first_lower() + n_; ++side) {
            if (signs_[side] < 0) add_normal(cap(side), side);
        }
        for (Index k = 0; k < count_; ++k) add_normal(signs_[active_[k]] * duals_[k], active_[k]);
        coordinates_.set(n_, [&](Index k) { return dot(column(k), move_, n_); });
        add_to_step(-1, coordinates_, count_, n_);
        for (Index k = 0; k < count_; ++k) rates_[k] = violation(active_[k]);
        solve_transposed();
        add_to_step(-1, rates_, 0, count_);
        rest_.set(count_, [&](Index k) { return rates_[k] - coordinates_[k]; });
        solve_triangle();
        for (Index k = 0; k < count_; ++k) duals_[k] = clamp(duals_[k] + rates_[k], 0.0, cap(active_[k]));
        farthest_ = length_;
    }

    // rates = R^-1 rest, which overwrites rest
    KERNEL void solve_triangle() const {
        for (Index k = count_ - 1; k >= 0; --k)
            add_scaled(rest_, -(rates_[k] = rest_[k] * inverses_[k]), triangle(k), k);
    }

    // rates = R^-T rates
    KERNEL void solve_transposed() const {
        for (Index k = 0; k < count_; ++k) {
            double left = rates_[k];
            for (Index i = 0; i < k; ++i) left -= triangle(k)[i] * rates_[i];
            rates_[k] = left * inverses_[k];
        }
    }

    Padded basis_, triangle_;  // J, and R above its diagonal, by columns
    Padded columns_;           // of A
    Padded step_, move_;
    Padded coordinates_, rest_;  // J' a for a new normal a, and a part of that
    Padded gates_;               // a side's sign, or 0 while it is active
    double* signs_;              // -1 for a side that has been replaced by its opposite
    double* inverses_;           // of R's diagonal
    double *duals_, *rates_;     // the active sides' multipliers, and their rates of fall as a new one rises
    Index* active_;
    QuadraticProgramme qp_{};
    Index n_ = 0, count_ = 0, next_rows_ = 0;
    double ridge_ = 0, floor_ = 0, length_ = 0, farthest_ = 0;
};

}  // namespace torchmica
