// All that the Newton searches of one recording share: the smooth problem, and the pattern of its linear systems.
#pragma once

#include <optional>

#include "elements.h"
#include "factors.h"
#include "lifting.h"

namespace torchmica::newton {

constexpr double NEARING = 0.7;  // a norm that one step shrinks by this factor may be on its way to 0

// The outputs are the objective, the inequalities and the equalities.
inline std::vector<Id> outputs_of(const Statement& statement) {
    std::vector<Id> outputs = {statement.objective};
    outputs.insert(outputs.end(), statement.inequalities.begin(), statement.inequalities.end());
    outputs.insert(outputs.end(), statement.equalities.begin(), statement.equalities.end());
    return outputs;
}

struct Structure {
    Structure(const Graph& graph, Lifted given, Index n, Index params, Order order, const Blas& blas)
        : lifted(std::move(given)),
          param_count(params),
          variables(n + static_cast<Index>(lifted.variables.size())),
          inequalities(static_cast<Index>(lifted.statement.inequalities.size())),
          rows(inequalities + static_cast<Index>(lifted.statement.equalities.size())),
          elements(graph, outputs_of(lifted.statement), variables, order, blas),
          entries(find_entries()),
          factors(entries, blas) {
        std::vector<Id> outputs;
        for (const NewVariable& variable : lifted.variables)
            outputs.insert(outputs.end(), {variable.origin, variable.measure});
        if (!outputs.empty()) origins.emplace(graph, outputs, n, order, blas);
    }

    // Take from `from` the product with `x` of the symmetric matrix that has that `diagonal` and those `values`.
    void subtract_product(const Reals& diagonal, const Reals& values, const Reals& x, Reals& from) const {
        for (Index i = 0; i < variables + rows; ++i) {
            from[i] -= diagonal[i] * x[i] + entries.times(entries.row(i), values, x);
            entries.subtract(entries.row(i), x[i], values, from);
        }
    }

    // Whether the step from `x` to `y` [n] has crossed the kink of a pair, or has come near that of a norm.
    bool meets_kink(const double* x, const double* y, const double* params) const {
        if (!origins) return false;
        ElementValues here = origins->make_values(), there = here;
        origins->evaluate(x, params, here);
        origins->evaluate(y, params, there);
        const Index n = variables - static_cast<Index>(lifted.variables.size());
        const auto ratio = [&](Index j) {
            return origins->value_of(2 * (j - n) + 1, there) / origins->value_of(2 * (j - n) + 1, here);
        };
        return std::any_of(lifted.pairs.begin(), lifted.pairs.end(), [&](Index p) { return !(ratio(p) > 0); }) ||
               std::any_of(lifted.norms.begin(), lifted.norms.end(), [&](Index t) { return !(ratio(t) > NEARING); });
    }

    Lifted lifted;
    Index param_count, variables, inequalities, rows;
    Elements elements;
    Pattern entries;  // of the Hessian below its diagonal, and then of the Jacobian
    Factors factors;
    std::optional<Elements> origins;  // each new variable's origin and measure

   private:
    Pattern find_entries() {
        elements.find_hessian();
        Pattern found;
        const Pattern& hessian = elements.hessian();
        for (Index j = 0; j < variables; ++j) found.add_row(hessian, {hessian.starts[j], hessian.starts[j + 1] - 1});
        for (Index i = 0; i < rows; ++i) found.add_row(elements.gradients(), elements.gradient_of(1 + i));
        return found;
    }
};

}  // namespace torchmica::newton
