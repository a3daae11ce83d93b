// All that the Newton searches of one recording share: the smooth problem, and the pattern of its linear systems.
#pragma once

#include <optional>

#include "factors.h"
#include "lifting.h"

namespace torchmica::newton {

// The outputs are the objective, the inequalities and the equalities.
inline std::vector<Id> outputs_of(const Statement& statement) {
    std::vector<Id> outputs = {statement.objective};
    outputs.insert(outputs.end(), statement.inequalities.begin(), statement.inequalities.end());
    outputs.insert(outputs.end(), statement.equalities.begin(), statement.equalities.end());
    return outputs;
}

struct Structure {
    Structure(const Graph& graph, Lifted given, Index n)
        : lifted(std::move(given)),
          variables(n + static_cast<Index>(lifted.variables.size())),
          inequalities(static_cast<Index>(lifted.statement.inequalities.size())),
          rows(inequalities + static_cast<Index>(lifted.statement.equalities.size())),
          elements(graph, outputs_of(lifted.statement), variables),
          entries(find_entries()),
          factors(entries) {
        std::vector<Id> outputs;
        for (const NewVariable& variable : lifted.variables)
            outputs.insert(outputs.end(), {variable.origin, variable.measure});
        if (!outputs.empty()) origins.emplace(graph, outputs, n);
    }

    Lifted lifted;
    Index variables, inequalities, rows;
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
