// A tape made ready for use: one program for the values, and one for the values with their Jacobian.
#pragma once

#include <mutex>

#include "../kernels/task.h"
#include "../newton/structure.h"
#include "arguments.h"
#include "derivatives.h"
#include "memory.h"
#include "program.h"

namespace torchmica {

// A replay takes one vector, a few, or the most if its slots then stay in the first-level cache.
constexpr Index VECTORS_AT_ONCE = 4, MOST_VECTORS = 16, CACHED_BYTES = 32768;

// Room for `count` points. The stride is kept off the multiples of 4 KB, at which a cache would hold few rows.
inline Trials make_trials(Memory& memory, Index count, Index n, Index rows) {
    const Index stride = (count + VECTORS_AT_ONCE * LANES + 7) / 16 * 16 + 8;
    return {memory.reals(n * stride), memory.reals(rows * stride), stride};
}

class Recording {
   public:
    explicit Recording(const Arguments& given)
        : n_(given.count("n", 1)), params_(given.count("param_count")), n_ineq_(given.count("n_ineq")) {
        const std::vector<Id> ids = read_nodes(given, graph_);
        const Index rows = given.length<Index>("outputs");
        if (n_ineq_ >= rows) Arguments::refuse("n_ineq", "is out of range");
        const Index* wanted = given.indices("outputs", {rows}, static_cast<Index>(ids.size()));
        for (Index row = 0; row < rows; ++row) outputs_.push_back(ids[wanted[row]]);
        const auto* positive = given.array<std::uint8_t>("positive", {n_});
        positive_.assign(positive, positive + n_);
        recorded_ = graph_.size();
        values_ = make_program(graph_, outputs_);
        if (!given.flag("differentiate")) return;
        may_be_sparse_ = given.flag("may_be_sparse");
        is_sparse_ = may_be_sparse_ && structure() != nullptr;
        if (!is_sparse_) differentiate();
    }

    Index n() const { return n_; }
    Index rows() const { return values_.outputs; }
    Index param_count() const { return params_; }
    bool has_jacobian() const { return is_sparse_ || slopes_.outputs > 0; }
    bool fits(const Task& task) const { return n_ == task.n && rows() == task.rows() && n_ineq_ == task.n_ineq; }
    bool is_sparse() const { return is_sparse_; }

    // What the Newton searches need, which is worked out when the first asks. Null if it would be too large.
    const newton::Structure* structure() const {
        std::call_once(structured_, [&] {
            try {
                if (const auto& all = lifted()) structure_.emplace(graph_, *all, n_);
            } catch (const newton::TooLarge&) {
                structure_.reset();
            }
        });
        return structure_ ? &*structure_ : nullptr;
    }

    bool may_have_kinks() const {
        const auto& all = lifted();
        return all && (all->has_kinks || !all->pairs.empty() || !all->norms.empty());
    }

    // The same with nothing lifted, for the derivatives of a recording that `is_sparse`.
    const newton::Structure& plain_structure() const {
        if (structure()->lifted.variables.empty() && !structure()->lifted.has_kinks) return *structure();
        std::call_once(unlifting_, [&] { plain_.emplace(graph_, newton::Lifted{statement(), {}, {}, {}}, n_); });
        return *plain_;  // NOLINT(*-unchecked-optional-access)
    }

    // Evaluate `count` trials. `params_of(point)` gives each one's parameters.
    template <class Params>
    void values(const Trials& trials, Index count, Params params_of, Memory memory) const {
        run(values_, trials, count, params_of, memory);
    }

    // The same, with the `jacobians` [count, rows, n].
    template <class Params>
    void linearise(const Trials& trials, Index count, Params params_of, double* jacobians, Memory memory) const {
        if (is_sparse_) return linearise_elements(trials, count, params_of, jacobians);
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
        if (!with_slopes) return values_;
        const Entries entries = Differentiator(graph_, outputs_, n_).jacobian();
        std::vector<Id> outputs = outputs_;
        outputs.insert(outputs.end(), entries.nodes.begin(), entries.nodes.end());
        Program program = make_program(graph_, outputs);
        for (Instruction& step : program.steps) {
            if (step.op == Op::OUTPUT && step.place >= rows())
                step.place = static_cast<Id>(rows() + entries.places[step.place - rows()]);
        }
        return program;
    }

   private:
    newton::Statement statement() const {
        const auto first = outputs_.begin() + 1;
        return {outputs_[0], {first, first + n_ineq_}, {first + n_ineq_, outputs_.end()}};
    }

    const std::optional<newton::Lifted>& lifted() const {
        std::call_once(lifting_, [&] {
            try {
                lifted_ = newton::Lifter(graph_, recorded_, positive_, params_).lift(statement(), !may_be_sparse_);
            } catch (const newton::TooLarge&) {
                lifted_.reset();
            }
        });
        return lifted_;
    }

    void differentiate() {
        std::vector<Id> outputs = outputs_;
        const Entries entries = Differentiator(graph_, outputs_, n_).jacobian();
        for (std::size_t k = 0; k < entries.nodes.size(); ++k) {
            if (graph_.is_constant(entries.nodes[k])) {
                fixed_.emplace_back(entries.places[k], graph_[entries.nodes[k]].number);
            } else {
                outputs.push_back(entries.nodes[k]);
                places_.push_back(entries.places[k]);
            }
        }
        slopes_ = make_program(graph_, outputs);
    }

    template <class Params>
    void linearise_elements(const Trials& trials, Index count, Params params_of, double* jacobians) const {
        const newton::Elements& all = plain_structure().elements;
        newton::ElementValues at = all.make_values();
        std::vector<double> x(n_), ones(n_, 1.0);
        all.seed(ones.data(), at);
        fill(jacobians, 0, count * rows() * n_);
        for (Index i = 0; i < count; ++i) {
            for (Index j = 0; j < n_; ++j) x[j] = trials.point(i)[j];
            all.evaluate(x.data(), params_of(i), at);
            all.differentiate(at);
            for (Index row = 0; row < rows(); ++row, jacobians += n_) {
                trials.values_at(i)[row] = all.value_of(row, at);
                const newton::Span span = all.gradient_of(row);
                for (Index k = span.first; k < span.last; ++k) jacobians[all.gradients().columns[k]] = at.slopes[k];
            }
        }
    }

    // Each row of "nodes" is an operation and three operands, which are earlier rows; a leaf has its place instead.
    std::vector<Id> read_nodes(const Arguments& given, Graph& graph) const {
        const Index count = given.length<Index>("nodes") / 4, constant_count = given.length<double>("constants");
        const auto* nodes = given.array<Index>("nodes", {count, 4});
        const double* constants = given.array("constants", {constant_count});
        const auto within = [](Index index, Index limit) {
            if (index < 0 || index >= limit) Arguments::refuse("nodes", "holds an index out of range");
            return index;
        };
        std::vector<Id> ids;
        ids.reserve(count);
        graph.reserve(count);
        for (const Index* row = nodes; row != nodes + 4 * count; row += 4) {
            const auto op = static_cast<Op>(within(row[0], static_cast<Index>(Op::WHERE) + 1));
            const auto operand = [&](int k) {
                return k < operand_count(op) ? ids[within(row[1 + k], static_cast<Index>(ids.size()))] : NONE;
            };
            if (op == Op::CONSTANT) {
                ids.push_back(graph.constant(constants[within(row[1], constant_count)]));
            } else if (operand_count(op) == 0) {
                ids.push_back(graph.leaf(op, static_cast<double>(within(row[1], op == Op::VARIABLE ? n_ : params_))));
            } else {
                ids.push_back(graph.make(op, operand(0), operand(1), operand(2)));
            }
        }
        return ids;
    }

    template <class Params>
    void run(const Program& program, const Trials& trials, Index count, Params params_of, Memory memory) const {
        // Spare lanes repeat the last point, as chance numbers could be slow to compute with.
        const Index few = VECTORS_AT_ONCE * LANES,
                    whole = count % few > LANES ? (count / few + 1) * few : padded(count);
        const auto steps = static_cast<Index>(program.steps.size());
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
            const Ports ports = {trials.x + first, trials.values + first, trials.stride, params.data()};
            const auto narrower = width == 1 ? replay<1> : replay<VECTORS_AT_ONCE>;
            (width == MOST_VECTORS ? replay<MOST_VECTORS> : narrower)(program.steps.data(), steps, ports, slots);
            first += width * LANES;
        }
    }

    Index n_, params_, n_ineq_;
    std::vector<Id> outputs_;
    std::vector<bool> positive_;  // the variables that cannot be negative
    Id recorded_ = 0;             // the nodes that are the tape's own
    bool may_be_sparse_ = false, is_sparse_ = false;
    mutable Graph graph_;
    mutable std::once_flag lifting_, structured_, unlifting_;
    mutable std::optional<newton::Lifted> lifted_;
    mutable std::optional<newton::Structure> structure_, plain_;

    Program values_, slopes_;
    std::vector<Index> places_;                    // in the Jacobian, of the outputs that follow the values
    std::vector<std::pair<Index, double>> fixed_;  // the entries that are constant
};

}  // namespace torchmica
