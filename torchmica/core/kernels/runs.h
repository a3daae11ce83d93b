// A batch of runs, their log, and the parts of the published methods' stages that a CPU and a GPU share.
#pragma once

#include "operators/competition.h"
#include "search/stopping.h"
#include "standings.h"

namespace torchmica {

// Each `of_run` takes the first run's part of some arrays, and returns another run's.

KERNEL Task of_run(Task task, Index run) {
    task.low += run * task.n;
    task.high += run * task.n;
    task.units += run * task.n;
    task.is_integer += run * task.n;
    task.tolerance += run * task.m();
    task.x0 += run * task.x0_count * task.n;
    return task;
}

KERNEL Points of_run(const Points& points, Index run) {
    const Index first = run * points.count;
    return {points.x + first * points.n, points.f + first, points.infeasibility + first,
            points.violation + first,    points.count,     points.n};
}

// One run. The fields from `rates` on belong to the default method.
struct Run {
    Task task;
    const double* params;
    Index place;    // in the batch
    Index row;      // in the task and the standings
    Index number;   // which selects its random sequence
    Index* counts;  // its cycles, nfev and njev in the standings
    Key key;
    Points countries;
    Empires empires;
    Points archive;
    double *rates, *units;  // [2, countries] and [m]
    Search searches;
    Roles roles;
    Evidence evidence;

    KERNEL double spent() const {
        return static_cast<double>(counts[1]) + static_cast<double>(task.n) * static_cast<double>(counts[2]);
    }
    KERNEL Search search(Index i) const { return searches.offset(task, i); }
};

struct Runs {
    Run first;
    Index count, total;  // the runs in the batch, and those in the task and the standings
    Index param_count;
    const Index *rows, *numbers;  // [count] and [total]

    KERNEL Run operator[](Index k) const {
        Run run = first;
        run.place = k;
        run.row = rows[k];
        run.number = numbers[run.row];
        run.task = of_run(run.task, run.row);
        run.params += run.row * param_count;
        run.counts += 3 * run.row;
        run.key.counter += 2 * k;
        run.key.stream += 2 * k;
        run.countries = of_run(run.countries, k);
        run.archive = of_run(run.archive, k);
        run.empires.owner += k * run.countries.count;
        run.empires.imperialist += k * run.empires.count;
        run.empires.alive += k * run.empires.count;
        if (run.roles.count == 0) return run;
        run.rates += 2 * k * run.countries.count;
        run.units += k * run.task.m();
        run.searches = run.search(k * run.roles.count);
        run.roles = run.roles.offset(k * run.roles.count);
        run.evidence = run.evidence.offset(k);
        return run;
    }
};

// A row of the plan.
struct Cycle {
    Index stages;     // how many of the listed stages are its own
    Index counts[3];  // what it adds to a run's cycles, nfev and njev; the start adds no cycle
    Index record;     // its row of the history, or -1
};

// The standings and the history of all runs of a piece.
struct RunLog {
    Points archive;
    Index* status;
    double* history;  // [records, total, 3]
    Index total;
    double target;
    Index widest;  // the most searches of a run, or 0 if the method's own stopping rule is off

    // The archive is copied only when the run leaves the core.
    KERNEL void save_archive(const Run& run) const { of_run(archive, run.row).put_all(run.archive); }

    // Count and record the cycle that the run has finished. Returns the run's status.
    KERNEL Index record_cycle(const Run& run, const Cycle& cycle) const {
        Index* counts = run.counts;
        for (Index k = 0; k < 3; ++k) counts[k] += cycle.counts[k];
        if (cycle.record >= 0) {
            double* row = history + 3 * (cycle.record * total + run.row);
            row[0] = run.archive.f[0];
            row[1] = run.archive.violation[0];
            row[2] = run.spent();
        }
        const bool converged =
            widest > 0 && run.roles.count > 0 && has_converged(run.archive, run.roles, run.evidence, widest);
        status[run.row] = judge(run.task, run.archive, converged, target);
        if (status[run.row] != RUNNING) save_archive(run);
        return status[run.row];
    }
};

// The published methods' first countries, uniform in the box.
KERNEL void sample_countries(const Run& run, const Trials& trials, Index first = 0, Index step = 1) {
    const Draws draws = run.key.uniform(SAMPLE);
    for (Index j = 0; j < run.task.n; ++j) {
        for (Index i = first; i < run.countries.count; i += step) {
            trials.axis(j)[i] = run.task.sample(j, draws[j * run.countries.count + i], run.task.box(j));
        }
    }
}

// Step 2, on evaluated countries.
template <class Memory>
KERNEL void begin_empires(const Run& run, const Memory& memory) {
    form_empires(run.task, run.countries, run.empires, run.key.uniform(DEAL), memory);
    clear_archive(run.archive, run.countries.point(0));
    update_archive(run.archive, run.countries, memory);
    run.key.next();
}

template <class Memory>
KERNEL void archive_imperialists(const Run& run, const Memory& memory) {
    const auto imperialist = [&](Index e) {
        return Offer{run.countries.point(run.empires.imperialist[e]), run.countries.grade(run.empires.imperialist[e])};
    };
    update_archive(run.archive, run.empires.count, imperialist, memory);
}

KERNEL double widest_side(const Task& task) {
    double width = 0;
    for (Index j = 0; j < task.n; ++j) width = at_least(width, task.box(j).high - task.box(j).low);
    return width;
}

// The competition and the archive, with which a cycle of a published method ends.
template <class Memory>
OUTLINED void end_cycle(const Run& run, double sigma, bool from_weakest, bool reform, const Memory& memory) {
    compete(run.task, run.countries, run.empires, run.key.uniform(CONTEST), sigma, from_weakest, memory);
    if (reform) form_empires(run.task, run.countries, run.empires, run.key.uniform(DEAL), memory);
    update_archive(run.archive, run.countries, memory);
    run.key.next();
}

}  // namespace torchmica
