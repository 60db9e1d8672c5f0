// How kernels share work between the threads that their caller lends them.
#pragma once

#include "lagssm/problem.h"

namespace lagssm::cpu {

/// How many of the threads a job of this many multiply-adds is worth.
int64_t workers_for(const Threads& threads, double multiply_adds);

/// One worker's tasks: those from `begin` up to `end`.
struct Share {
  int64_t worker;
  int64_t begin;
  int64_t end;
};

/// Gives each worker a fixed, even, non-empty share of [0, tasks), so results repeat exactly.
/// Subnormal numbers, which are slow, count as zero meanwhile; each thread's mode is restored.
void run_workers(const Threads& threads, int64_t workers, int64_t tasks,
                 const std::function<void(const Share&)>& work);

}  // namespace lagssm::cpu
