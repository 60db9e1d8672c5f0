#pragma once

#include <cstdint>
#include <typeinfo>
#include <vector>

namespace lagssm::emulation {

/// Global memory that one launch read plus what it wrote, in whole sectors of 32 bytes.
struct Traffic {
  const std::type_info* arguments;
  int64_t bytes = 0;         ///< each sector once, as if the cache held all that comes again
  int64_t block_bytes = 0;   ///< once for each block, as if it held nothing between them
  int64_t requests = 0;      ///< loads and stores, each by all the threads of a warp at once
  int64_t transactions = 0;  ///< the lines of 128 bytes that each request touches
};

/// Requests and transactions are counted only `by_warp`, which is slower.
void start_counting(bool by_warp);
std::vector<Traffic> stop_counting();

}  // namespace lagssm::emulation
