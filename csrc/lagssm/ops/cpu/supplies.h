#pragma once

#include "lagssm/cpu/algorithms.h"
#include "lagssm/cpu/plan.h"
#include "lagssm/cpu/recurrent/narrow_bands.h"
#include "lagssm/cpu/timescales/timescale_taps.h"
#include "lagssm/memory/quadrature.h"
#include "lagssm/ops/cache/cache.h"
#include "lagssm/ops/cpu/learned.h"

namespace lagssm::ops {

/// The matrices, tables and taps for one call's kernels. Each is found in the cache, or built, when
/// the plan or a kernel first asks for it. A `part` is the problem with the channels of one plan.
template <typename T>
class Supplies {
 public:
  /// C and D must be contiguous and of type T. The arguments must outlive this object.
  Supplies(const Call& call, const Problem& problem) : call_(call), problem_(problem) {
    if (call.dynamics == Dynamics::timescales) learned_.emplace(call);
  }

  cpu::Timescales timescales() const {
    TORCH_INTERNAL_ASSERT(learned_.has_value());
    return learned_->view();
  }

  cpu::LegsSteps legs_steps() const {
    const Rule& rule = gauss_legendre(problem_.size);
    return {data_of<const double>(call_.decays), rule.nodes.data(), rule.weights.data()};
  }

  /// It looks at one corner, for the cost model alone. The kernels check every entry.
  bool seems_triangular() const {
    const at::Tensor& A = call_.A;
    if (!A.defined() || call_.hold == Hold::foh) return false;
    const auto* const bytes = static_cast<const char*>(A.const_data_ptr());
    const char* const corner = bytes + (A.size(-1) - 1) * A.stride(-1) * A.element_size();
    return A.size(-1) == 1 ||
           std::all_of(corner, corner + A.element_size(), [](char c) { return c == 0; });
  }

  bool has_narrow_band(double most_fading) {
    if (call_.dynamics != Dynamics::matrices) return false;
    const double* A = step_matrices().A;
    for (int64_t g = 0; g < problem_.groups; ++g, A += problem_.size * problem_.size) {
      if (cpu::is_narrow_band(A, problem_.size, most_fading)) return true;
    }
    return false;
  }

  cpu::StepMatrices step_matrices() {
    auto& [A, B] = step_;
    if (!A.defined() && learned_) step_ = learned_matrices();
    if (!A.defined())
      step_ = {as_contiguous(call_.A, at::kDouble), as_contiguous(call_.B, at::kDouble)};
    return {data_of<const double>(A), data_of<const double>(B)};
  }

  cpu::TableSet<T> tables(const Problem& part, int64_t chunk) {
    cpu::TableSet<T> own = of_matrices(part, chunk, [&](const double* A, const double* B) {
      return cpu::Tables<T>(A, B, part.size, chunk);
    });
    // If the powers of a growing A overflow within this chunk, they may not within a shorter one.
    const bool finite = std::ranges::all_of(own, [](const auto& each) { return each->finite; });
    return finite || chunk <= cpu::kPad ? own : tables(part, chunk / 2);
  }

  cpu::ChunkedTables<T> chunked_tables(const Problem& part, const cpu::Plan& plan,
                                       const cpu::Forward<T>& args) {
    cpu::ChunkedTables<T> own{tables(part, plan.chunk)};
    if (args.y.data && !args.weights.data) own.readouts = readouts(part, plan, own.shared);
    const int64_t exponent = cpu::tail_exponent(part.length, own.shared[0]->chunk);
    if (args.final && !part.lengths && !learned_ && !call_.A.requires_grad() &&
        std::popcount<uint64_t>(exponent) > 1) {
      const int64_t width = own.shared[0]->width;
      own.tails = of_matrices(part, exponent, [&](const double* A, const double* /*B*/) {
        return cpu::split_diagonal<T>(cpu::transposed_power(A, part.size, width, exponent), width);
      });
    }
    return own;
  }

  cpu::LastStateTables<T> last_state_tables(const Problem& part) {
    using Polynomials = cpu::LagPolynomials<T>;
    const auto polynomials =
        matrices().template get<Polynomials>({}, [&] { return Polynomials(part.size); });
    return {taps(), polynomials, of_matrices(part, 0, [&](const double* A, const double* B) {
              return cpu::CompressedResponses<T>(A, B, part.size, *polynomials);
            })};
  }

  /// Null unless the timescales are learned, and their taps can be had without A and B.
  const cpu::TimescaleTaps<T>* timescale_taps() {
    if (!timescale_taps_ && learned_ && std::is_same_v<T, float>) {
      const cpu::Timescales own = timescales();
      const auto build = [&] { return cpu::ContinuousResponse(own); };
      timescale_taps_.emplace(
          problem_, generator().template get<cpu::ContinuousResponse>({0, own.order}, build),
          own.dt, data_of<const T>(call_.C));
    }
    return timescale_taps_ && timescale_taps_->bounded() ? &*timescale_taps_ : nullptr;
  }

  const cpu::Taps<T>& taps() {
    if (const cpu::Taps<T>* const own = timescale_taps()) return *own;
    const T* const C = data_of<const T>(call_.C);
    if (!taps_ && call_.dynamics == Dynamics::kernel) {
      taps_ = std::make_unique<cpu::GivenTaps<T>>(C, problem_.size);
    } else if (!taps_) {
      int64_t horizon = 1024;  // few distinct ones, so that calls of many lengths share tables
      while (horizon < problem_.length) horizon *= 32;
      responses_ = of_matrices(problem_, horizon, [&](const double* A, const double* B) {
        return cpu::Responses<T>(A, B, problem_.size, horizon);
      });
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

 private:
  // The channels' own tables for a short call. Otherwise none, and the kernel builds them.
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

  const Cached& generator() {
    return generator_ ? *generator_ : generator_.emplace(at::TensorList{call_.A, call_.B});
  }

  // They are cached until log_dt changes.
  TensorPair learned_matrices() {
    const Cached cached = generator().with({call_.log_dt});
    return *cached.get<TensorPair>({timescales().order}, [&] { return learned_->discretize(); });
  }

  const Cached& matrices() {
    if (matrices_) return *matrices_;
    if (!learned_) return matrices_.emplace(at::TensorList{call_.A, call_.B});
    step_matrices();
    return matrices_.emplace(at::TensorList{std::get<0>(step_), std::get<1>(step_)});
  }

  // A table for each of the part's timescales, which `build(A, B)` returns.
  template <typename Build, typename Table = std::invoke_result_t<Build, double*, double*>>
  std::vector<std::shared_ptr<const Table>> of_matrices(const Problem& part, int64_t form,
                                                        const Build& build) {
    const at::Tensor A = as_type(matrices().copy(0), at::kDouble);
    const at::Tensor B = as_type(matrices().copy(1), at::kDouble);
    auto tables = by_timescale<Table>(matrices(), part, form, [&](int64_t first, int64_t) {
      const int64_t offset = part.group_of(first) * part.size;
      return build(data_of<const double>(A) + offset * part.size,
                   data_of<const double>(B) + offset);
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
  std::optional<LearnedTimescales> learned_;
  std::optional<Cached> generator_;
  std::optional<cpu::TimescaleTaps<T>> timescale_taps_;
  TensorPair step_;  // A and B, in float64
  std::optional<Cached> matrices_;
  cpu::ResponseSet<T> responses_;
  std::unique_ptr<cpu::Taps<T>> taps_;
  std::unique_ptr<cpu::Taps<T>> listed_taps_;
};

}  // namespace lagssm::ops
