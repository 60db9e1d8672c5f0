#pragma once

#include <atomic>
#include <cstring>
#include <string_view>
#include <vector>

#include "lagssm/cpu/simd/primitives.h"
#include "lagssm/cpu/support/parallel.h"

namespace lagssm::cpu {

/// Compares arrays with a copy that never changes. That is much of a short call, and nearly half of
/// a triangular A is zeros, so cache lines of zeros are noted once and never read from the copy.
class Snapshot {
 public:
  /// `copy` must outlive it.
  explicit Snapshot(std::string_view copy) : copy_(copy), is_zero_(copy.size() / kCacheLine) {
    static constexpr char kZeros[kCacheLine] = {};
    for (size_t line = 0; line < is_zero_.size(); ++line)
      is_zero_[line] = std::memcmp(&copy[line * kCacheLine], kZeros, kCacheLine) == 0;
  }

  /// Bit for bit.
  bool matches(std::string_view given, const Threads& threads = {}) const {
    const size_t whole = is_zero_.size() * kCacheLine;
    if (given.size() != copy_.size() || given.substr(whole) != copy_.substr(whole)) return false;
    std::atomic<bool> is_same = true;
    const auto compare = [&](const Share& lines) {
      const int64_t start = lines.begin * kCacheLine;
      if (!instruction_set().has_lines(lines.end - lines.begin, &given[start], &copy_[start],
                                       &is_zero_[lines.begin])) {
        is_same = false;
      }
    };
    run_workers(threads, workers_for(threads, 4 * static_cast<double>(whole)), std::ssize(is_zero_),
                std::cref(compare));
    return is_same;
  }

 private:
  std::string_view copy_;
  std::vector<uint8_t> is_zero_;
};

}  // namespace lagssm::cpu
