// Turning a graph into instructions that compute some of its nodes, and assigning slots of memory to their results.
#pragma once

#include <algorithm>

#include "graph.h"

namespace torchmica {

constexpr double MOST_WHOLE_POWER = 16;  // beyond it, repeated products lose too many digits

// What a DOT or a SORTED instruction reads. Its `place` is the number of its list.
struct SlotList {
    std::vector<Id> slots;
    Index first_sorted = 0;                  // the slot of the least item, which the others follow
    Index least_rank = 0, most_rank = NONE;  // that are picked
};

struct Program {
    std::vector<Instruction> steps;
    Index slots = 1, outputs = 0;
    std::vector<Index> list_steps;  // the places of the steps that take a list
    std::vector<SlotList> lists;
    const double* weights = nullptr;
};

// The instruction for a node, still with nodes for operands. A constant operand becomes its `number` where it can.
inline Instruction lower(const Graph& graph, Id id, const std::vector<Id>& uses) {
    const Node& node = graph[id];
    const auto [a, b, c] = node.operands;
    const auto unary = [&](Op op, Id operand, double number) {
        return Instruction{op, id, operand, NONE, NONE, 0, number};
    };
    const auto is_scaled = [&](Id part) {
        return graph[part].op == Op::MULTIPLY && graph.is_constant(graph[part].operands[1]) && uses[part] == 1;
    };
    const auto add_scaled = [&](Id base, Id part, double sign) {
        const std::array<Id, 3>& product = graph[part].operands;
        return Instruction{Op::ADD_SCALED, id, base, product[0], NONE, 0, sign * graph[product[1]].number};
    };
    if (node.op == Op::VARIABLE || node.op == Op::PARAMETER) {
        return {node.op, id, NONE, NONE, NONE, static_cast<Id>(node.number), 0.0};
    }
    if (takes_list(node.op)) return {node.op, id, NONE, NONE, NONE, a, node.number};
    if (node.op == Op::PICK) return {node.op, id, NONE, NONE, NONE, graph[a].operands[0], graph[b].number};
    if (node.op == Op::WITH_SLOPE_OF) return unary(node.op, a, 0);
    if (operand_count(node.op) == 2 && graph.is_constant(b)) {
        const double number = graph[b].number;
        if (node.op == Op::ADD) return unary(Op::SHIFT, a, number);
        if (node.op == Op::SUBTRACT) return unary(Op::SHIFT, a, -number);
        if (node.op == Op::MULTIPLY) return unary(Op::SCALE, a, number);
        if (node.op == Op::POWER && number == 2) return {Op::MULTIPLY, id, a, a, NONE, 0, 0.0};
        if (node.op == Op::POWER && number == 0.5) return unary(Op::SQRT, a, 0);
        const bool is_whole = number == nearest(number) && absolute(number) <= MOST_WHOLE_POWER;
        if (node.op == Op::POWER && is_whole) return unary(Op::WHOLE_POWER, a, number);
    }
    if (node.op == Op::SUBTRACT && graph.is_constant(a)) return unary(Op::SUBTRACT_FROM, b, graph[a].number);
    if (node.op == Op::SUBTRACT && is_scaled(b)) return add_scaled(a, b, -1);
    if (node.op == Op::ADD && is_scaled(b)) return add_scaled(a, b, 1);
    if (node.op == Op::ADD && is_scaled(a)) return add_scaled(b, a, 1);
    return {node.op, id, a, b, c, 0, node.number};
}

// The instructions that the `outputs` need, last first. Each output is stored as soon as it is known.
inline std::vector<Instruction> needed_steps(const Graph& graph, const std::vector<Id>& outputs) {
    std::vector<Id> uses(graph.size()), order(outputs.size());
    std::vector<bool> needed(graph.size());
    for (std::size_t place = 0; place < outputs.size(); ++place) {
        order[place] = static_cast<Id>(place);
        needed[outputs[place]] = true;
        ++uses[outputs[place]];
    }
    std::vector<bool> is_list_used(graph.list_count());
    for (Id id = graph.size() - 1; id >= 0; --id) {
        const Node& node = graph[id];
        for (int k = 0; uses[id] > 0 && k < operand_count(node.op); ++k) ++uses[node.operands[k]];
        if (uses[id] == 0 || !takes_list(node.op)) continue;
        needed[id] = true;
        if (is_list_used[node.operands[0]]) continue;
        is_list_used[node.operands[0]] = true;
        for (const Id item : graph.items(node)) {
            ++uses[item];
            needed[item] = true;
        }
    }
    std::sort(order.begin(), order.end(), [&](Id a, Id b) { return outputs[a] < outputs[b]; });
    std::vector<Instruction> steps;
    for (Id id = graph.size() - 1; id >= 0; --id) {
        if (!needed[id]) continue;
        stop_if_cancelled(1);
        for (; !order.empty() && outputs[order.back()] == id; order.pop_back()) {
            steps.push_back({Op::OUTPUT, NONE, id, NONE, NONE, order.back(), 0.0});
        }
        steps.push_back(lower(graph, id, uses));
        for (const Id operand : {steps.back().a, steps.back().b, steps.back().c}) {
            if (operand != NONE) needed[operand] = true;
        }
    }
    return steps;
}

// Going backwards, a node takes a slot at its last use, and gives it up where it is computed.
inline Program make_program(const Graph& graph, const std::vector<Id>& outputs) {
    Program program = {needed_steps(graph, outputs), 0, static_cast<Index>(outputs.size()), {}, {}, nullptr};
    program.lists.resize(graph.list_count());
    program.weights = graph.weights({});
    std::vector<Id> slot_of(graph.size(), NONE), spare;
    const auto slot_for = [&](Id node) {
        if (slot_of[node] == NONE) {
            if (spare.empty()) spare.push_back(static_cast<Id>(program.slots++));
            slot_of[node] = spare.back();
            spare.pop_back();
        }
        return slot_of[node];
    };
    for (Instruction& step : program.steps) {
        const Id id = step.to;
        const bool has_result = id != NONE && step.op != Op::SORTED;
        if (has_result) spare.push_back(slot_of[id]);
        step.to = has_result ? spare.back() : 0;
        for (Id* operand : {&step.a, &step.b, &step.c}) *operand = *operand == NONE ? 0 : slot_for(*operand);
        if (takes_list(step.op) && program.lists[step.place].slots.empty()) {
            for (const Id item : graph.items(graph[id])) program.lists[step.place].slots.push_back(slot_for(item));
        }
        if (step.op != Op::PICK) continue;
        SlotList& list = program.lists[step.place];
        const auto rank = static_cast<Index>(step.number);
        if (list.most_rank == NONE) {
            list.first_sorted = std::exchange(program.slots, program.slots + graph.size_of_list(step.place));
            list.least_rank = rank;
        }
        list.least_rank = std::min(list.least_rank, rank);
        list.most_rank = std::max(list.most_rank, rank);
        step = {Op::WITH_SLOPE_OF, step.to, static_cast<Id>(list.first_sorted + rank), 0, 0, 0, 0.0};  // a copy
    }
    std::reverse(program.steps.begin(), program.steps.end());
    for (Index k = 0; k < static_cast<Index>(program.steps.size()); ++k) {
        if (takes_list(program.steps[k].op)) program.list_steps.push_back(k);
    }
    return program;
}

}  // namespace torchmica
