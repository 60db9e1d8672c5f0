// The kernels are compiled as for ThreadSanitizer, so that every load and store calls a function.
// These stand in for its runtime, and count.
#include "traffic.h"

#include <array>
#include <cstring>
#include <unordered_map>

#include "emulation.h"

namespace lagssm::emulation {
namespace {

constexpr uintptr_t kSector = 32;
constexpr uintptr_t kRegion = 1 << 16;

// For reads and for writes, the last block that touched each sector.
using Region = std::array<std::array<uint32_t, kRegion / kSector>, 2>;

struct Range {
  uintptr_t start = 0;
  uintptr_t bytes = 0;
  bool has(uintptr_t address) const { return address - start < bytes; }
};

Range stacks{0, UINTPTR_MAX};  // all of memory, while nothing is counted
Range shared;
Range parameters;
uint32_t blocks_begun = 0;
std::vector<Traffic> launches;
std::unordered_map<uintptr_t, Region> regions;
std::array<std::pair<uintptr_t, Region*>, 1024> recent_regions;

// A warp's threads make one request together: the n-th run of one instruction in each of them.
struct Instruction {
  std::array<uint32_t, 256> runs{};                            // by thread
  std::array<std::vector<std::vector<uintptr_t>>, 8> lines{};  // by warp, and then by run
};

bool counts_warps = false;
std::unordered_map<const void*, Instruction> instructions;  // of the current block

void count_request(const void* code, uintptr_t address, size_t bytes) {
  constexpr uintptr_t kLine = 128;
  Instruction& instruction = instructions[code];
  auto& requests = instruction.lines.at(place.thread.x / 32);
  const uint32_t run = instruction.runs.at(place.thread.x)++;
  if (run == requests.size()) {
    requests.emplace_back();
    ++launches.back().requests;
  }
  for (uintptr_t line = address / kLine; line * kLine < address + bytes; ++line) {
    if (std::ranges::count(requests[run], line) > 0) continue;
    requests[run].push_back(line);
    ++launches.back().transactions;
  }
}

Region& region_of(uintptr_t address) {
  auto& [number, region] = recent_regions[address / kRegion % recent_regions.size()];
  if (number != address / kRegion) region = &regions[number = address / kRegion];
  return *region;
}

[[gnu::noinline]] void count(const void* code, uintptr_t address, size_t bytes, bool is_write) {
  if (counts_warps) count_request(code, address, bytes);
  for (uintptr_t at = address / kSector * kSector; at < address + bytes; at += kSector) {
    uint32_t& last = region_of(at)[is_write ? 1 : 0][at % kRegion / kSector];
    launches.back().bytes += last == 0 ? kSector : 0;
    launches.back().block_bytes += last != blocks_begun ? kSector : 0;
    last = blocks_begun;
  }
}

// Inlined, so that the return address is in the kernel.
[[gnu::always_inline]] inline void touch(const void* pointer, size_t bytes, bool is_write) {
  const auto address = reinterpret_cast<uintptr_t>(pointer);
  const Range coordinates{reinterpret_cast<uintptr_t>(&place), sizeof(place)};
  const bool is_on_chip = stacks.has(address) || shared.has(address) || coordinates.has(address) ||
                          parameters.has(address);
  // The host's own part of a launch is on no fiber's stack.
  if (!is_on_chip && stacks.has(reinterpret_cast<uintptr_t>(__builtin_frame_address(0))))
    count(__builtin_return_address(0), address, bytes, is_write);
}

}  // namespace

void start_counting(bool by_warp) {
  counts_warps = by_warp;
  launches.clear();
  watch_block = [](const Launch& launch, bool is_first, const char* own, size_t bytes) {
    if (is_first) {
      launches.push_back({launch.arguments});
      regions.clear();
      recent_regions = {};
    }
    ++blocks_begun;
    instructions.clear();
    parameters = {reinterpret_cast<uintptr_t>(launch.parameters.data()), launch.parameters.size()};
    stacks = {reinterpret_cast<uintptr_t>(own), bytes};
    shared = {reinterpret_cast<uintptr_t>(place.shared), launch.shared_bytes};
  };
}

std::vector<Traffic> stop_counting() {
  watch_block = nullptr;
  stacks = {0, UINTPTR_MAX};
  regions.clear();
  return launches;
}

// NOLINTBEGIN(*-reserved-identifier)
#define LAGSSM_HOOKS(bytes)                                                      \
  void __tsan_read##bytes(const void* at) { touch(at, bytes, false); }           \
  void __tsan_write##bytes(const void* at) { touch(at, bytes, true); }           \
  void __tsan_unaligned_read##bytes(const void* at) { touch(at, bytes, false); } \
  void __tsan_unaligned_write##bytes(const void* at) { touch(at, bytes, true); }

extern "C" {
LAGSSM_HOOKS(1)
LAGSSM_HOOKS(2)
LAGSSM_HOOKS(4)
LAGSSM_HOOKS(8)
LAGSSM_HOOKS(16)
void __tsan_read_range(const void* at, size_t bytes) { touch(at, bytes, false); }
void __tsan_write_range(const void* at, size_t bytes) { touch(at, bytes, true); }
void* __tsan_memset(void* to, int value, size_t bytes) {
  touch(to, bytes, true);
  return std::memset(to, value, bytes);
}
[[gnu::always_inline]] inline void* counted_move(void* to, const void* from, size_t bytes) {
  touch(from, bytes, false);
  touch(to, bytes, true);
  return std::memmove(to, from, bytes);
}
void* __tsan_memcpy(void* to, const void* from, size_t bytes) {
  return counted_move(to, from, bytes);
}
void* __tsan_memmove(void* to, const void* from, size_t bytes) {
  return counted_move(to, from, bytes);
}
void __tsan_init() {}
void __tsan_func_entry(void* /*caller*/) {}
void __tsan_func_exit() {}
void __tsan_vptr_read(void* /*at*/) {}
void __tsan_vptr_update(void* /*at*/, void* /*value*/) {}
}
// NOLINTEND(*-reserved-identifier)

}  // namespace lagssm::emulation
