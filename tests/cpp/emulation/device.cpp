// Stands in for csrc/lagssm/cuda/device.cpp.
#include "lagssm/cuda/device.h"

#include <cstdlib>
#include <cstring>
#include <future>
#include <map>

#include "emulation.h"

namespace lagssm::emulation {
namespace {

std::map<uint64_t, std::shared_ptr<int>> graphs;

}  // namespace

void destroy_graph(uint64_t number) { graphs.erase(number); }

}  // namespace lagssm::emulation

namespace lagssm::cuda {

uint64_t capture_of(Stream /*stream*/) { return emulation::settings.graph; }

std::weak_ptr<void> lifetime_of_graph(Stream stream) {
  return emulation::graphs.try_emplace(capture_of(stream), std::make_shared<int>()).first->second;
}

void run_aside(c10::Device /*device*/, const std::function<void()>& work) {
  std::async(std::launch::async, work).get();
}

std::shared_ptr<void> allocate_kept(c10::Device /*device*/, Stream /*stream*/, size_t bytes) {
  if (!emulation::settings.has_memory) return nullptr;
  ++emulation::settings.kept_allocations;
  return {std::memset(std::aligned_alloc(256, bytes), 0xFF, bytes), [](void* memory) {
            ++emulation::settings.kept_frees;
            std::free(memory);
          }};
}

int multiprocessors_of(c10::Device /*device*/) { return emulation::settings.multiprocessors; }

std::string describe(c10::Device /*device*/) { return "the emulation"; }

}  // namespace lagssm::cuda
