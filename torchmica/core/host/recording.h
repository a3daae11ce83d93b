// A tape made ready for use: one program for the values, and one for the values with their Jacobian.
#pragma once

#include "../compiler/derivatives.h"
#include "../compiler/lists.h"
#include "../compiler/restriction.h"
#include "../kernels/model/task.h"
#include "../newton/structure.h"
#include "../newton/sweeps.h"
#include "../runtime/arguments.h"
#include "../runtime/memory.h"
#include "on_demand.h"
#include "tape_reader.h"

namespace torchmica {

// A replay works on 1, 4 or 16 vectors of points at once. It takes 16 only if their slots fit the first-level cache.
constexpr Index VECTORS_AT_ONCE = 4, MOST_VECTORS = 16, CACHED_BYTES = 32768;

// Memory for `count` points. The stride avoids multiples of 4 KB, at which the rows would compete for cache sets.
inline Trials make_trials(Memory& memory, Index count, Index n, Index rows) {
    const Index stride = (count + VECTORS_AT_ONCE * LANES + 7) / 16 * 16 + 8;
    return {memory.reals(n * stride), memory.reals(rows * stride), stride};
}

// A search keeps a working set from so many variables on, if there are so many of them for each row.
constexpr Index WORKING_SET_VARIABLES = 300, VARIABLES_PER_ROW = 10;
constexpr Index SWEPT_ROWS = 8;  // up to which a graph with lists is differentiated by a sweep for each row

class Recording {
   public:
    explicit Recording(const Arguments& given)
        : n_(given.count("n", 1)),
          params_(given.count("param_count")),
          n_ineq_(given.count("n_ineq")),
          blas_{given.address<newton::Blas::Gemm>("gemm"), given.address<newton::Blas::SetThreads>("gemm_threads")} {
        const std::vector<Id> ids = TapeReader(given, n_, params_, graph_).read();
        const Index rows = given.length<Index>("outputs");
        if (n_ineq_ >= rows) Arguments::refuse("n_ineq", "is out of range");
        const Index* wanted = given.indices("outputs", {rows}, static_cast<Index>(ids.size()));
        for (Index row = 0; row < rows; ++row) {
            outputs_.push_back(ids[wanted[row]]);
            if (graph_[outputs_.back()].op == Op::SORTED) Arguments::refuse("outputs", "holds a sorted list");
        }
        const auto* positive = given.array<bool>("positive", {n_});
        positive_.assign(positive, positive + n_);
        recorded_ = graph_.size();
        for (Id id = 0; id < recorded_; ++id) {
            if (graph_[id].op == Op::WITH_SLOPE_OF && !newton::is_detached(graph_, graph_[id]))
                has_given_slopes_ = true;
        }
        values_ = make_program(graph_, outputs_);
        if (!given.flag("differentiate")) return;
        may_be_sparse_ = given.flag("may_be_sparse");
        has_working_sets_ = may_be_sparse_ && given.count("integers") == 0 && suits_working_sets();
        is_sparse_ = may_be_sparse_ && (has_working_sets_ || structure() != nullptr);
        has_jacobian_ = true;
        if (!is_sparse_) differentiate();
    }

    Index n() const { return n_; }
    Index rows() const { return values_.outputs; }
    Index param_count() const { return params_; }
    bool has_jacobian() const { return has_jacobian_; }
    bool fits(const Task& task) const { return n_ == task.n && rows() == task.rows() && n_ineq_ == task.n_ineq; }
    bool is_sparse() const { return is_sparse_; }

    bool has_working_sets() const { return has_working_sets_; }
    const std::vector<Id>& outputs() const { return outputs_; }
    newton::Sweeps sweeps() const { return {graph_, recorded_, n_}; }

    // For the `count` variables that have `places`, with the others held at `x` [n]. Throws `TooLarge`.
    newton::Structure restricted(const std::vector<Id>& places, Index count, const double* x) const {
        const Restriction part(graph_, recorded_, places, x);
        std::vector<Id> outputs = outputs_;
        for (Id& output : outputs) output = part[output];
        return {part.graph(), {statement(outputs), {}, {}, {}}, count, params_, newton::Order::SECOND, blas_};
    }

    // The tangents at `x` [n], which have the same multipliers there and none of the large matrices.
    newton::Structure tangents(const double* x, const double* params) const {
        Graph graph;
        std::vector<Id> variables, outputs;
        for (Index j = 0; j < n_; ++j) variables.push_back(graph.leaf(Op::VARIABLE, static_cast<double>(j)));
        const Id list = graph.add_list(variables);
        newton::Reals values(rows()), slopes(rows() * n_);
        newton::Sweeps all = sweeps();
        sweep_rows(all, x, params, {values.data(), 1}, slopes.data());
        for (Index row = 0; row < rows(); ++row) {
            const Id sum = graph.of_list(Op::DOT, list, graph.add_weights(&slopes[row * n_], n_));
            outputs.push_back(graph.make(Op::ADD, sum, graph.constant(values[row] - dot(&slopes[row * n_], x, n_))));
        }
        return {graph, {statement(outputs), {}, {}, {}}, n_, params_, newton::Order::FIRST, blas_};
    }

    // What the Newton searches need, which is worked out when the first asks. Null if it would be too large.
    const newton::Structure* structure() const {
        return structure_.get([&](auto& place) {
            if (const newton::Lifted* all = lifted())
                place.emplace(graph_, *all, n_, params_, newton::Order::SECOND, blas_);
        });
    }

    bool may_have_kinks() const {
        const newton::Lifted* all = lifted();
        return all != nullptr && (all->has_kinks || !all->pairs.empty() || !all->norms.empty());
    }

    // The same with the edges of the functions' domain as constraints, or null if there are none. They can slow a
    // search, so a sparse recording uses them only after a search has failed at an edge.
    const newton::Structure* with_edges() const {
        if (!may_be_sparse_) return lifted() != nullptr && lifted()->has_edges ? structure() : nullptr;
        return edged_.get([&](auto& place) {
            if (structure() == nullptr) return;  // wait for it, since lifting adds to the graph that it reads
            if (newton::Lifted all = lift(true); all.has_edges)
                place.emplace(graph_, std::move(all), n_, params_, newton::Order::SECOND, blas_);
        });
    }

    // The same with nothing lifted, for the multipliers and the answer's derivatives. Null if too large.
    const newton::Structure* plain_structure(newton::Order order) const {
        if (is_plain(order)) return structure();
        return (order == newton::Order::FIRST ? first_order_ : second_order_).get([&](auto& place) {
            place.emplace(graph_, newton::Lifted{statement(outputs_), {}, {}, {}}, n_, params_, order, blas_);
        });
    }

    // The `gradients` [rows, n] at `x` [n], and the `hessian` [n, n] of the rows times their `weights`, by the rules
    // of the Newton search.
    void second_derivatives(const double* x, const double* params, const double* weights, double* gradients,
                            double* hessian) const {
        newton::Elements all(graph_, outputs_, n_, newton::Order::SECOND, blas_);
        all.find_hessian();
        newton::ElementValues at = all.make_values();
        all.seed(newton::Reals(n_, 1.0).data(), at);
        write_jacobian(all, x, params, at, gradients);
        newton::Reals entries(all.hessian().size());
        all.curvature(weights, at, entries.data());
        fill(hessian, 0, n_ * n_);
        for (Index i = 0; i < n_; ++i) {
            all.hessian().for_each(i, [&](Index k, Id j) { hessian[i * n_ + j] = hessian[j * n_ + i] = entries[k]; });
        }
    }

    // Evaluate `count` trials. `params_of(point)` gives each one's parameters.
    template <class Params>
    void values(const Trials& trials, Index count, Params params_of, Memory memory) const {
        run(values_, trials, count, params_of, memory);
    }

    // The same, with the `jacobians` [count, rows, n].
    template <class Params>
    void linearise(const Trials& trials, Index count, Params params_of, double* jacobians, Memory memory) const {
        if (is_sparse_) return linearise_by_point(trials, count, params_of, jacobians);
        if (!values_.list_steps.empty()) {
            linearise_by_point(trials, count, params_of, jacobians);
            return values(trials, count, params_of, memory);  // a line search needs them rounded alike
        }
        const Trials all = {trials.x, memory.reals(slopes_.outputs * trials.stride), trials.stride};
        run(slopes_, all, count, params_of, memory);
        copy(trials.values, all.values, rows() * trials.stride);
        fill(jacobians, 0, count * rows() * n_);
        for (Index i = 0; i < count; ++i) {
            double* jacobian = jacobians + i * rows() * n_;
            Index output = rows();
            for (const Index place : places_) jacobian[place] = all.values_at(i)[output++];
            for (const auto& [place, slope] : fixed_) jacobian[place] = slope;
        }
    }

    // For a GPU. `with_slopes`, the outputs [rows + rows * n] are the values and the Jacobian's entries that are not 0.
    Program program(bool with_slopes) const {
        if (!values_.list_steps.empty()) throw std::length_error("its kernels have no sorting and no large matrices");
        if (!with_slopes) return values_;
        const std::vector<Entry> entries = Differentiator(graph_, outputs_, n_).jacobian();
        std::vector<Id> outputs = outputs_;
        for (const Entry& entry : entries) outputs.push_back(entry.node);
        Program program = make_program(graph_, outputs);
        for (Instruction& step : program.steps) {
            if (step.op == Op::OUTPUT && step.place >= rows())
                step.place = static_cast<Id>(rows() + entries[step.place - rows()].place);
        }
        return program;
    }

   private:
    newton::Statement statement(const std::vector<Id>& outputs) const {
        const auto first = outputs.begin() + 1;
        return {outputs[0], {first, first + n_ineq_}, {first + n_ineq_, outputs.end()}};
    }

    // A smooth problem with a wide matrix, few rows, and mostly variables that can rest on a lower bound.
    bool suits_working_sets() const {
        const auto is_wide = [&](const SlotList& list) { return 2 * static_cast<Index>(list.slots.size()) >= n_; };
        return n_ >= std::max(WORKING_SET_VARIABLES, VARIABLES_PER_ROW * rows()) &&
               2 * std::count(positive_.begin(), positive_.end(), true) >= n_ &&
               std::any_of(values_.lists.begin(), values_.lists.end(), is_wide) && lifted() != nullptr &&
               lifted()->variables.empty() && !lifted()->has_kinks;
    }

    bool is_swept() const { return has_working_sets_ || (!values_.list_steps.empty() && rows() <= SWEPT_ROWS); }

    // The `values` and the `jacobian` [rows, n] at `x` [n].
    void sweep_rows(newton::Sweeps& all, const double* x, const double* params, Column values, double* jacobian) const {
        const double one = 1;
        all.evaluate(x, params);
        for (Index row = 0; row < rows(); ++row) {
            values[row] = all.value(outputs_[row]);
            all.differentiate(&outputs_[row], &one, 1, jacobian + row * n_);
        }
    }

    newton::Lifted lift(bool with_edges) const {
        return newton::Lifter(graph_, recorded_, positive_, params_).lift(statement(outputs_), with_edges);
    }

    const newton::Lifted* lifted() const {
        return lifted_.get([&](auto& place) { place = lift(!may_be_sparse_); });
    }

    // Whether the searches' structure also serves for the problem as it was stated.
    bool is_plain(newton::Order order) const {
        const newton::Lifted& all = structure()->lifted;
        return all.variables.empty() && !all.has_kinks && (order == newton::Order::SECOND || !has_given_slopes_);
    }

    // With nothing lifted, and to the first order. Throws if they are too large.
    const newton::Elements& plain_elements() const {
        if (is_sparse_ && is_plain(newton::Order::FIRST)) return structure()->elements;
        const auto make = [&](auto& place) { place.emplace(graph_, outputs_, n_, newton::Order::FIRST, blas_); };
        if (const newton::Elements* all = elements_.get(make)) return *all;
        throw std::length_error("its Jacobian is too long");
    }

    // The Jacobian of a graph with lists comes from sweeps or from its elements, and that of any other from a program.
    void differentiate() {
        if (is_swept()) return;
        if (!values_.list_steps.empty()) return static_cast<void>(plain_elements());
        std::vector<Id> outputs = outputs_;
        for (const auto [node, place] : Differentiator(graph_, outputs_, n_).jacobian()) {
            if (graph_.is_constant(node)) {
                fixed_.emplace_back(place, graph_[node].number);
            } else {
                outputs.push_back(node);
                places_.push_back(place);
            }
        }
        slopes_ = make_program(graph_, outputs);
    }

    template <class Params>
    void linearise_by_point(const Trials& trials, Index count, Params params_of, double* jacobians) const {
        newton::Reals x(n_);
        const auto point = [&](Index i) {
            for (Index j = 0; j < n_; ++j) x[j] = trials.point(i)[j];
            return x.data();
        };
        if (is_swept()) {
            newton::Sweeps all = sweeps();
            for (Index i = 0; i < count; ++i)
                sweep_rows(all, point(i), params_of(i), trials.values_at(i), jacobians + i * rows() * n_);
            return;
        }
        const newton::Elements* all = &plain_elements();
        newton::ElementValues at = all->make_values();
        all->seed(newton::Reals(n_, 1.0).data(), at);
        for (Index i = 0; i < count; ++i) {
            write_jacobian(*all, point(i), params_of(i), at, jacobians + i * rows() * n_);
            for (Index row = 0; row < rows(); ++row) trials.values_at(i)[row] = all->value_of(row, at);
        }
    }

    // `at` has been seeded, and `jacobian` is [rows, n].
    void write_jacobian(const newton::Elements& all, const double* x, const double* params, newton::ElementValues& at,
                        double* jacobian) const {
        all.evaluate(x, params, at);
        all.differentiate(at);
        fill(jacobian, 0, rows() * n_);
        for (Index row = 0; row < rows(); ++row, jacobian += n_) {
            all.for_each_slope(row, at, [&](Id j, double slope) { jacobian[j] = slope; });
        }
    }

    template <class Params>
    void run(const Program& program, const Trials& trials, Index count, Params params_of, Memory memory) const {
        // Spare lanes repeat the last point, since uninitialised numbers could be denormal and slow.
        const Index few = VECTORS_AT_ONCE * LANES,
                    whole = count % few > LANES ? (count / few + 1) * few : padded(count);
        for (Index j = 0; whole > count && j < n_; ++j)
            fill(trials.axis(j) + count, trials.axis(j)[count - 1], whole - count);
        const Index widest =
            program.slots * MOST_VECTORS * Index{sizeof(Real)} <= CACHED_BYTES ? MOST_VECTORS : VECTORS_AT_ONCE;
        Real* slots = memory.vectors(program.slots * widest);
        std::array<const double*, MOST_VECTORS * LANES> params;  // NOLINT(*-member-init): filled where it is read
        for (Index first = 0; first < whole;) {
            Index width = widest;
            while (width * LANES > whole - first) width /= VECTORS_AT_ONCE;
            for (Index k = 0; params_ > 0 && k < width * LANES; ++k)
                params[k] = params_of(std::min(first + k, count - 1));
            const ReplayArrays arrays = {trials.x + first, trials.values + first, trials.stride, params.data()};
            const auto narrower = width == 1 ? replay_program<1> : replay_program<VECTORS_AT_ONCE>;
            (width == MOST_VECTORS ? replay_program<MOST_VECTORS> : narrower)(program, arrays, count - first, slots);
            first += width * LANES;
        }
    }

    Index n_, params_, n_ineq_;
    newton::Blas blas_;
    std::vector<Id> outputs_;
    std::vector<bool> positive_;  // the variables that cannot be negative
    Id recorded_ = 0;             // how many nodes come from the tape
    bool has_working_sets_ = false, has_jacobian_ = false, may_be_sparse_ = false, is_sparse_ = false,
         has_given_slopes_ = false;
    mutable Graph graph_;
    mutable OnDemand<newton::Lifted> lifted_;
    mutable OnDemand<newton::Structure> structure_, edged_, first_order_, second_order_;
    mutable OnDemand<newton::Elements> elements_;  // to the first order, with nothing lifted

    Program values_, slopes_;
    std::vector<Index> places_;                    // where in the Jacobian each further output of `slopes_` goes
    std::vector<std::pair<Index, double>> fixed_;  // the entries that are constant
};

}  // namespace torchmica
