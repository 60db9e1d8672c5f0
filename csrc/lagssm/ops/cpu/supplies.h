#pragma once

#include "lagssm/cpu/chunked/readout.h"
#include "lagssm/cpu/plan.h"
#include "lagssm/ops/cache/cache.h"
#include "lagssm/ops/support/views.h"

namespace lagssm::ops {

/// The tables and taps for one call's kernels. Each is found in the cache, or built, when the plan
/// or a kernel first asks for it. A `part` is the problem with the channels of one plan.
template <typename T>
class Supplies {
 public:
  /// C and D must be contiguous and of type T. The arguments must outlive this object.
  Supplies(const Call& call, const Problem& problem) : call_(call), problem_(problem) {}

  cpu::TableSet<T> tables(const Problem& part, int64_t chunk) {
    cpu::TableSet<T> own = of_matrices<cpu::Tables<T>>(part, chunk);
    // If the powers of a growing A overflow within this chunk, they may not within a shorter one.
    const bool finite = std::ranges::all_of(own, [](const auto& each) { return each->finite; });
    return finite || chunk <= cpu::kPad ? own : tables(part, chunk / 2);
  }

  cpu::Taps<T>& taps() {
    const T* const C = data_of<const T>(call_.C);
    if (!taps_ && call_.dynamics == Dynamics::kernel) {
      taps_ = std::make_unique<cpu::GivenTaps<T>>(C, problem_.size);
    } else if (!taps_ && call_.dynamics == Dynamics::timescales) {
      taps_ = cpu::legs_taps(problem_, data_of<const double>(call_.decays), C);
    } else if (!taps_) {
      int64_t horizon = 1024;  // few distinct ones, so that calls of many lengths share tables
      while (horizon < problem_.length) horizon *= 32;
      responses_ = of_matrices<cpu::Responses<T>>(problem_, horizon);
      taps_ = cpu::response_taps(problem_, responses_, C);
    }
    return *taps_;
  }

  /// The same. A short call keeps their values too, since listing them would be most of its work.
  const cpu::Taps<T>& taps_to_run(const Problem& part, const cpu::Plan& plan) {
    const cpu::Taps<T>& source = taps();
    if (responses_.empty() || !cpu::keeps_readout(part, plan)) return source;
    // A power of two, so that calls of many lengths share them.
    const auto lags =
        static_cast<int64_t>(std::bit_ceil<uint64_t>(round_up(part.length, cpu::kPad)));
    const auto list = [&](int64_t first, int64_t count) {
      cpu::TapRows<T> rows(count, std::min(lags, source.reach(first)));
      source.write(first, rows);
      return rows;
    };
    listed_taps_ = cpu::response_taps(
        problem_, responses_, data_of<const T>(call_.C),
        by_timescale<cpu::TapRows<T>>(matrices().with({call_.C, call_.D}), part, lags, list));
    return *listed_taps_;
  }

  /// The channels' own tables for a short call. Otherwise none, and the kernel builds them.
  cpu::ReadoutSet<T> readouts(const Problem& part, const cpu::Plan& plan,
                              const cpu::TableSet<T>& tables) {
    if (!cpu::keeps_readout(part, plan)) return {};
    const Cached cached = matrices().with({call_.C, call_.D});
    // In training C is new each time, and the kernel builds these faster, in memory that it reuses.
    // So they are kept only once the same C has come twice.
    bool is_first_visit = false;
    cached.get<bool>({tables[0]->chunk, part.own.begin}, [&] { return is_first_visit = true; });
    if (is_first_visit) return {};
    return by_timescale<cpu::KeptReadouts<T>>(
        cached, part, tables[0]->chunk, [&](int64_t first, int64_t count) {
          return cpu::KeptReadouts<T>(*tables[part.group_of(first)], count,
                                      data_of<const T>(call_.C) + first * part.size,
                                      cpu::shifted(data_of<const T>(call_.D), first));
        });
  }

 private:
  const Cached& matrices() {
    return matrices_ ? *matrices_ : matrices_.emplace(at::TensorList{call_.A, call_.B});
  }

  template <typename Table>
  std::vector<std::shared_ptr<const Table>> of_matrices(const Problem& part, int64_t extent) {
    const at::Tensor A = as_type(matrices().copy(0), at::kDouble);
    const at::Tensor B = as_type(matrices().copy(1), at::kDouble);
    auto tables = by_timescale<Table>(matrices(), part, extent, [&](int64_t first, int64_t) {
      const int64_t offset = part.group_of(first) * part.size;
      return Table(data_of<const double>(A) + offset * part.size, data_of<const double>(B) + offset,
                   part.size, extent);
    });
    // Kernels read sizes from the first, so other parts' timescales repeat one of this part's.
    std::ranges::replace(tables, nullptr, tables[part.group_of(part.own.begin)]);
    return tables;
  }

  // An item for each timescale of the part's channels, and null for the others. Missing ones are
  // built side by side, by `build(first channel, channels)`.
  template <typename Item, typename Build>
  static std::vector<std::shared_ptr<const Item>> by_timescale(const Cached& cached,
                                                               const Problem& part, int64_t form,
                                                               const Build& build) {
    std::vector<std::shared_ptr<const Item>> items(part.groups);
    std::vector<int64_t> missing;
    for (int64_t g = part.group_of(part.own.begin); g <= part.group_of(part.own_end() - 1); ++g) {
      items[g] = cached.find<Item>({form, g});
      if (!items[g]) missing.push_back(g);
    }
    const int64_t each = 4 * part.size * part.size * (part.size + part.channels / part.groups);
    const int64_t workers =
        cpu::workers_for(part.threads, static_cast<double>(each * std::ssize(missing)));
    cpu::run_workers(part.threads, workers, std::ssize(missing), [&](const cpu::Share& share) {
      for (const int64_t g : at::ArrayRef(missing).slice(share.begin, share.end - share.begin)) {
        const int64_t first = part.first_channel(g);
        items[g] = cached.get<Item>(
            {form, g}, [&] { return build(first, part.first_channel(g + 1) - first); });
      }
    });
    return items;
  }

  const Call& call_;
  const Problem& problem_;
  std::optional<Cached> matrices_;
  cpu::ResponseSet<T> responses_;
  std::unique_ptr<cpu::Taps<T>> taps_;
  std::unique_ptr<cpu::Taps<T>> listed_taps_;
};

}  // namespace lagssm::ops
