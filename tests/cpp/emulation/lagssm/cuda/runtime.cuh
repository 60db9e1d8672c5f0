// Stands in for csrc/lagssm/cuda/runtime.cuh, and runs each __global__ function on the host.
//
// Every CUDA thread of a block is a real thread, and __syncthreads is a real barrier. Blocks run
// one after another, so races within a block show, and races between blocks do not.
#pragma once

#include <pthread.h>
#include <semaphore.h>

#include <deque>
#include <functional>
#include <stdexcept>
#include <thread>
#include <vector>

#include "lagssm/cuda/launch.h"

// NOLINTBEGIN(*-reserved-identifier): these are CUDA's names
#define __global__
#define __device__

namespace lagssm::cuda {

struct Coordinate {
  unsigned x;
};

inline thread_local Coordinate threadIdx;
inline thread_local Coordinate blockIdx;
inline Coordinate blockDim;
inline Coordinate gridDim;
inline pthread_barrier_t block_barrier;
inline thread_local unsigned char* block_memory;

inline void __syncthreads() { pthread_barrier_wait(&block_barrier); }
// NOLINTEND(*-reserved-identifier)

template <typename T>
T* shared_memory() {
  return reinterpret_cast<T*>(block_memory);
}

// Calls work(i) on `count` threads at once. They are kept, since sanitizers and qemu start them
// slowly.
inline void on_threads(unsigned count, const std::function<void(unsigned)>& work) {
  struct Worker {
    sem_t start{};
    sem_t done{};
    const std::function<void(unsigned)>* work = nullptr;
  };
  static auto& workers = *new std::deque<Worker>;  // they outlive main
  while (workers.size() < count) {
    Worker& worker = workers.emplace_back();
    sem_init(&worker.start, 0, 0);
    sem_init(&worker.done, 0, 0);
    std::thread([&worker, index = static_cast<unsigned>(workers.size() - 1)] {
      for (; sem_wait(&worker.start) == 0; sem_post(&worker.done)) (*worker.work)(index);
    }).detach();
  }
  for (unsigned i = 0; i < count; ++i) {
    workers[i].work = &work;
    sem_post(&workers[i].start);
  }
  for (unsigned i = 0; i < count; ++i) sem_wait(&workers[i].done);
}

template <typename... Arguments>
void launch_kernel(void (*kernel)(Arguments...), unsigned blocks, unsigned threads,
                   size_t shared_bytes, Stream /*stream*/, Arguments... arguments) {
  if (blocks == 0 || threads == 0 || threads > 1024 || shared_bytes > size_t{48} << 10) {
    throw std::runtime_error("CUDA would refuse this launch");
  }
  gridDim = {blocks};
  blockDim = {threads};
  // Of the exact size, for AddressSanitizer; full of NaN, so that reading it unwritten shows.
  std::vector<std::vector<unsigned char>> shared(blocks,
                                                 std::vector<unsigned char>(shared_bytes, 0xFF));
  pthread_barrier_init(&block_barrier, nullptr, threads);
  on_threads(threads, [&](unsigned thread) {
    threadIdx = {thread};
    for (unsigned block = 0; block < blocks; ++block) {
      blockIdx = {block};
      block_memory = shared[block].data();
      kernel(arguments...);
      __syncthreads();
    }
  });
  pthread_barrier_destroy(&block_barrier);
}

}  // namespace lagssm::cuda
