// A GPU on the host. Its threads are those of fibers.cpp, which are quick, or of threads.cpp, which
// ThreadSanitizer can watch.
#pragma once

#include <algorithm>
#include <cstdint>
#include <functional>
#include <numeric>
#include <random>
#include <span>
#include <stdexcept>
#include <string>
#include <typeinfo>
#include <vector>

namespace lagssm::emulation {

struct Coordinate {
  unsigned x;
};

struct Place {
  Coordinate thread;
  Coordinate block;
  Coordinate threads;
  unsigned char* shared;
};

[[gnu::tls_model("initial-exec")]] inline thread_local constinit Place place{};

/// In which blocks start, and fibers take their turns.
enum class Turns : uint8_t { forward, backward, shuffled };

struct Settings {
  Turns turns = Turns::shuffled;
  uint64_t graph = 0;  ///< the number of the one that is being captured
  int multiprocessors = 1;
  bool has_memory = true;
  int kept_allocations = 0;
  int kept_frees = 0;

  // Planted faults.
  std::string idle_kernel{};  ///< the name of one whose launches do nothing
  bool refuses_launches = false;
};

inline Settings settings;

void destroy_graph(uint64_t number);

inline bool is_sabotaged(const std::type_info& arguments) {
  if (settings.refuses_launches) throw std::runtime_error("no kernel image is available");
  const std::string& name = settings.idle_kernel;
  // A mangled name has its length before it.
  return !name.empty() &&
         std::string_view(arguments.name()).find("cuda" + std::to_string(name.size()) + name) !=
             std::string_view::npos;
}

struct Launch {
  const std::type_info* arguments;
  unsigned blocks;
  unsigned threads;
  size_t shared_bytes;
  std::function<void()> body;
  std::span<const std::byte> parameters;  ///< which a GPU has in constant memory

  /// By the limits of a T4, unless a kernel asks for more shared memory, which ours never do.
  void check() const {
    if (blocks == 0 || threads == 0 || threads > 1024 || shared_bytes > size_t{48} << 10)
      throw std::runtime_error("CUDA would refuse this launch");
  }

  /// Of the exact size, for AddressSanitizer; full of NaN, so that reading it unwritten shows.
  std::vector<unsigned char> new_shared_memory() const {
    std::vector<unsigned char> bytes(shared_bytes, 0xFF);
    return bytes;
  }
};

inline std::vector<unsigned> in_turns(unsigned count) {
  std::vector<unsigned> order(count);
  std::iota(order.begin(), order.end(), 0);
  if (settings.turns == Turns::backward) std::ranges::reverse(order);
  if (settings.turns == Turns::shuffled) std::ranges::shuffle(order, std::mt19937(count));
  return order;
}

void run(const Launch& launch);

/// Returns whether any thread of the block voted so.
bool wait_for_block(bool vote);

/// Sees each block of fibers.cpp start. `own` is the memory that is not global: its threads'
/// stacks.
inline std::function<void(const Launch&, bool is_first, const char* own, size_t bytes)> watch_block;

}  // namespace lagssm::emulation
