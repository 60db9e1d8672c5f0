// The steps that vary of cpu/legs.h. A block takes one sequence, and its threads the Gauss nodes.
#pragma once

#include <cmath>

#include "lagssm/cuda/kernels/threads.cuh"

namespace lagssm::cuda {

inline constexpr int kLegsThreads = 32;
inline constexpr int kLegsStride = kLegsThreads + 1;

/// scale P_n(x), for n = 0, 1, 2, ...
struct LegendreWalk {
  double value;
  double below;

  __device__ void next(int n, double x) {
    const double product = x * value;
    const double above = product + n / (n + 1.0) * (product - below);
    below = value;
    value = above;
  }
};

__device__ inline double legendre_norm(int n) { return sqrt(2.0 * n + 1); }

/// Finds the nodes by Newton's method, so that nothing has to be copied from the host.
__global__ void legs_rule_kernel(double* rule, int size) {
  const int j = static_cast<int>(blockIdx.x) * block_size() + thread_index();
  if (j >= size) return;
  double x = -cos(M_PI * (j + 0.75) / (size + 0.5));
  double slope = 1;
  for (int iteration = 0; iteration < 6; ++iteration) {
    LegendreWalk p{1, 0};
    for (int n = 0; n < size; ++n) p.next(n, x);
    slope = size * (p.below - x * p.value) / ((1 - x) * (1 + x));
    x -= p.value / slope;
  }
  rule[j] = (1 + x) / 2;
  LegendreWalk p{1 / ((1 - x) * (1 + x) * slope * slope), 0};
  for (int m = 0; m < size; ++m) {
    rule[(1 + m) * size + j] = rule[(1 + size + j) * size + m] = legendre_norm(m) * p.value;
    p.next(m, x);
  }
}

// Shared memory: the state, a walk for each node, and a square of partial sums.
__device__ inline void legs_advance(const double* rule, int size, double shrink, double u,
                                    double* state) {
  auto* const walks = reinterpret_cast<LegendreWalk*>(state + size);
  double* const parts = state + 3 * int64_t{size};
  const int own = thread_index();
  for (int j = own; j < size; j += kLegsThreads) {
    double value = (state[0] - u) * rule[size + j];
    for (int m = 1; m < size; ++m) value += state[m] * rule[(1 + m) * size + j];
    walks[j] = {value, 0};
  }
  for (int first = 0; first < size; first += kLegsThreads) {
    for (int r = 0; r < kLegsThreads && first + r < size; ++r) {
      double part = 0;
      for (int j = own; j < size; j += kLegsThreads) {
        part += walks[j].value;
        walks[j].next(first + r, 2 * shrink * rule[j] - 1);
      }
      parts[r * kLegsStride + own] = part;
    }
    __syncthreads();
    if (const int n = first + own; n < size) {
      double sum = 0;
      for (int i = 0; i < kLegsThreads; ++i) sum += parts[own * kLegsStride + i];
      state[n] = shrink * legendre_norm(n) * sum + (n == 0 ? u : 0);
    }
    __syncthreads();
  }
}

__global__ void legs_forward_kernel(Legs args) {
  const Problem& problem = args.problem;
  const int size = static_cast<int>(problem.size);
  const int own = thread_index();
  double* const state = shared_memory<double>();
  double* const parts = state + 3 * int64_t{size};
  for (int64_t task = blockIdx.x; task < problem.batch * problem.channels; task += gridDim.x) {
    const int64_t channel = task % problem.channels;
    for (int n = own; n < size; n += kLegsThreads) state[n] = args.state[task * size + n];
    __syncthreads();
    for (int64_t time = 0; time < problem.length; ++time) {
      const int64_t moment = task / problem.channels * problem.length + time;
      const int64_t sample = moment * problem.channels + channel;
      const double decay = args.decays[moment * problem.groups + problem.group_of(channel)];
      if (decay != 0) legs_advance(args.rule, size, exp(-decay), args.signal[sample], state);
      double part = 0;
      for (int n = own; n < size; n += kLegsThreads) {
        if (args.states != nullptr) args.states[sample * size + n] = state[n];
        if (args.C != nullptr) part += args.C[channel * size + n] * state[n];
      }
      parts[own] = part;
      __syncthreads();
      if (own == 0 && args.C != nullptr) {
        for (int i = 1; i < kLegsThreads; ++i) part += parts[i];
        args.signal[sample] = part;
      }
      __syncthreads();
    }
    for (int n = own; n < size; n += kLegsThreads) args.state[task * size + n] = state[n];
  }
}

__global__ void legs_backward_kernel(Legs args) {
  const Problem& problem = args.problem;
  const int size = static_cast<int>(problem.size);
  const int own = thread_index();
  double* const gradient = shared_memory<double>();
  double* const values = gradient + size;
  for (int64_t task = blockIdx.x; task < problem.batch * problem.channels; task += gridDim.x) {
    const int64_t channel = task % problem.channels;
    for (int n = own; n < size; n += kLegsThreads) gradient[n] = args.state[task * size + n];
    for (int64_t time = problem.length - 1; time >= 0; --time) {
      const int64_t moment = task / problem.channels * problem.length + time;
      const int64_t sample = moment * problem.channels + channel;
      const double decay = args.decays[moment * problem.groups + problem.group_of(channel)];
      const double shrink = exp(-decay);
      for (int n = own; n < size; n += kLegsThreads) {
        gradient[n] += args.states[sample * size + n];
        args.states[sample * size + n] = gradient[n];
      }
      __syncthreads();
      for (int j = own; j < size; j += kLegsThreads) {
        LegendreWalk p{shrink, 0};
        double value = 0;
        for (int n = 0; n < size; ++n) {
          value += gradient[n] * legendre_norm(n) * p.value;
          p.next(n, 2 * shrink * args.rule[j] - 1);
        }
        values[j] = value;
      }
      __syncthreads();
      for (int m = own; m < size; m += kLegsThreads) {
        double sum = 0;
        for (int j = 0; j < size; ++j) sum += values[j] * args.rule[(1 + size + j) * size + m];
        if (decay == 0) sum = gradient[m];
        if (m == 0) args.signal[sample] = gradient[0] - sum;  // B = e0 - A e0
        gradient[m] = sum;
      }
    }
    for (int n = own; n < size; n += kLegsThreads) args.state[task * size + n] = gradient[n];
  }
}

}  // namespace lagssm::cuda
