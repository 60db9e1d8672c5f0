// The tables of cpu/tables/tables.h in plain ATen. The powers of A are taken in float64, and each
// is rounded once.
#pragma once

#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>

#include <bit>
#include <deque>

#include "lagssm/ops/cache/cache.h"
#include "lagssm/ops/call.h"
#include "lagssm/ops/portable/shapes.h"
#include "lagssm/ops/support/devices.h"
#include "lagssm/ops/support/plain.h"

namespace lagssm::ops {

// Subnormal numbers are slow, and ATen does not flush them. Adding and taking off a small number
// rounds to zero the entries whose products could be subnormal, and keeps their gradients.
inline at::Tensor without_dust(const at::Tensor& table) {
  const double small = table.scalar_type() == at::kDouble ? 1e-130 : 1e-18;
  return table + small - small;
}

// Plain values on the CPU, which nothing differentiates, batches or traces.
inline bool is_constant(const at::Tensor& tensor) {
  return is_plain(tensor) && tensor.is_cpu() && !is_differentiated(tensor) && !is_traced();
}

/// rows.bmm(table), which in forward mode would also multiply by a tangent of zeros, slowly.
inline at::Tensor times_table(const at::Tensor& rows, const at::Tensor& table) {
  if (has_tangent(rows) && is_constant(table)) {
    const auto [primal, tangent] = at::_unpack_dual(rows, 0);
    if (tangent.defined()) return at::_make_dual(primal.bmm(table), tangent.bmm(table), 0);
  }
  return rows.bmm(table);
}

/// T[i, j] = taps[j - i], or 0, for each row of taps.
/// Rows that are one short of the period each start one tap earlier.
inline at::Tensor toeplitz(const at::Tensor& taps) {
  const int64_t slots = taps.size(0);
  const int64_t chunk = taps.size(1);
  const at::Tensor period = at::constant_pad_nd(taps, {0, chunk}).unsqueeze(1);
  return period.expand({slots, chunk, 2 * chunk})
      .reshape({slots, 2 * chunk * chunk})
      .narrow(1, 0, chunk * (2 * chunk - 1))
      .reshape({slots, chunk, 2 * chunk - 1})
      .narrow(2, 0, chunk);
}

/// U T, in which no output depends on a later input.
/// The zeros of T would carry a NaN or an infinity back in time, so only the finite part of U meets
/// them, and a running sum passes the rest on.
inline at::Tensor causal_product(const at::Tensor& U, const at::Tensor& T) {
  const at::Tensor values = U.detach();
  const at::Tensor finite = at::where(values.sub(values) == 0, U, 0);
  return finite.bmm(T) + (values - finite.detach()).cumsum(2);
}

class PortableTables {
 public:
  /// For chunks of 2^level samples. The tables get the dtype and device of `options`.
  ///
  /// One call applies too few powers to a state for their rounding to add up, but a stream of calls
  /// does not. With `streams`, a power near the identity is held as its difference from it.
  PortableTables(const at::Tensor& A, const at::Tensor& B, int level, bool streams,
                 at::TensorOptions options)
      : options_(options), level_(level), streams_(streams), powers_{{to_precise(A)}} {
    at::Tensor rows = to_precise(B).unsqueeze(1);
    for (int below = 0; below < level; ++below)
      rows = at::cat({rows.bmm(power(below).precise.mT()), rows}, 1);
    inputs_ = rounded(rows);
  }

  /// From what `packed` gave, for chunks no longer than it had.
  static PortableTables unpacked(const at::Tensor& powers, const at::Tensor& inputs, int level,
                                 bool streams) {
    PortableTables tables(inputs.options(), level, streams);
    const int64_t size = powers.size(3);
    const at::Tensor rests = powers.narrow(2, 0, size);
    const at::Tensor ones = powers.narrow(2, size, 1);
    tables.stacked_ = {rests, ones > 0, rests + ones * at::eye(size, powers.options())};
    tables.inputs_ = inputs.slice(1, -(int64_t{1} << level));
    tables.powers_.resize(powers.size(0));
    return tables;
  }

  /// The powers below `end`, and the inputs. It needs `streams`.
  TensorPair packed(int end) {
    prepare(0, end);
    std::vector<at::Tensor> listed(end);
    for (int level = 0; level < end; ++level)
      listed[level] = at::cat({powers_[level].rest, powers_[level].diagonal.to(options_)}, 1);
    return {at::stack(listed), inputs_};
  }

  /// Whether A^(2^level) leaves of any state less than rounding does. It reads their values.
  bool has_faded(int level) {
    const double negligible = options_.dtype() == at::kDouble ? 1e-18 : 1e-10;
    return power(level).precise.abs().sum(2).max().item<double>() < negligible;
  }

  /// If they were unpacked, the level from which the powers have faded.
  std::optional<int> end_level() const {
    return stacked_.sums.defined() ? std::optional(static_cast<int>(powers_.size())) : std::nullopt;
  }

  /// The same as the constructor, for a signal of `length`. Those of a constant A and B on the CPU
  /// are built once.
  static PortableTables for_call(const at::Tensor& A, const at::Tensor& B, int level, bool streams,
                                 at::TensorOptions options, std::optional<int64_t> length) {
    const auto built = [&] {
      const auto fixed = [&](int64_t dim) { return A.sym_size(dim).guard_int(__FILE__, __LINE__); };
      return PortableTables(A.reshape({fixed(0), fixed(1), fixed(1)}),
                            B.reshape({fixed(0), fixed(1)}), level, streams, options);
    };
    if (!is_constant(A) || !is_constant(B) || !options.device().is_cpu() || length < 1)
      return built();

    const OutsideAnyMode outside;
    const int top = static_cast<int>(std::bit_width<uint64_t>(length.value_or(1))) - 1;
    const int variant =
        (top * 64 + level) * 4 + (streams ? 2 : 0) + (options.dtype() == at::kDouble ? 1 : 0);
    return *Cached({A, B}).get<PortableTables>({variant}, [&] {
      PortableTables tables = built();
      tables.complete(top);
      return tables;
    });
  }

  int64_t bytes() const {
    size_t total = inputs_.nbytes();
    for (const Power& own : powers_) {
      for (const at::Tensor& table : {own.precise, own.whole, own.rest})
        total += table.defined() ? table.nbytes() : 0;
    }
    return static_cast<int64_t>(total);
  }

  bool streams() const { return streams_; }

  /// W: (G, chunk, N).
  const at::Tensor& inputs() const { return inputs_; }

  /// T, (slots, chunk, chunk), and O, (slots, N, chunk), for C and D in slots. D may be undefined.
  TensorPair readout(const at::Tensor& C, const at::Tensor& D) {
    const int64_t groups = inputs_.size(0);
    const int64_t chunk = inputs_.size(1);
    const int64_t slots = C.size(0);
    const int64_t size = C.size(1);
    const at::Tensor by_group = C.to(options_.dtype()).reshape({groups, slots / groups, size});
    at::Tensor taps = by_group.bmm(inputs_.flip(1).mT()).reshape({slots, chunk});
    if (D.defined()) taps = taps + at::constant_pad_nd(D.unsqueeze(1), {0, chunk - 1});

    at::Tensor rows = times_table(by_group, rounded_power(0));  // C A^(j+1), as [group][j][slot]
    for (int below = 0; below < level_; ++below)
      rows = at::cat({rows, times_table(rows, rounded_power(below))}, 1);
    const at::Tensor by_slot = without_dust(rows).reshape({groups, chunk, slots / groups, size});
    return {toeplitz(taps), by_slot.transpose(1, 2).reshape({slots, chunk, size}).mT()};
  }

  /// `added` plus A^(2^level) applied to each state. Both are (G, ..., N); `added` may be absent.
  at::Tensor advance(int level, const at::Tensor& states, const at::Tensor& added = {}) {
    const Power& own = power(level);
    if (!own.rest.defined()) prepare(level, level + 1);
    const auto as_rows = [](const at::Tensor& all) {
      return all.dim() == 3 ? all : merged(all, 1);
    };
    const at::Tensor rows = as_rows(states);
    at::Tensor result = times_table(rows, own.rest);
    if (added.defined()) result = result + as_rows(added);
    if (own.diagonal.defined()) result = result + at::where(own.diagonal, rows, 0);
    return states.dim() == 3 ? result : reshaped(result, states.sym_sizes());
  }

  /// Readies the levels from `begin` up to `end` for `advance`, in fewer calls than one by one.
  void prepare(int begin, int end) {
    if (stacked_.sums.defined()) return;
    std::vector<at::Tensor> listed;
    for (int level = begin; level < end; ++level) listed.push_back(power(level).precise);
    at::Tensor precise = listed.size() == 1 ? listed[0].unsqueeze(0) : at::stack(listed);
    if (streams_) {
      const at::Tensor identity = at::eye(precise.size(2), precise.options());
      const at::Tensor is_near_one = (precise.detach() * identity).sum(2, true) > 0.5;
      precise = precise - identity * is_near_one;
      const auto diagonals = is_near_one.to(options_.device()).unbind();
      for (int level = begin; level < end; ++level)
        powers_[level].diagonal = diagonals[level - begin];
    }
    const auto rests = rounded(precise).mT().contiguous().unbind();
    for (int level = begin; level < end; ++level) powers_[level].rest = rests[level - begin];
  }

 private:
  struct Power {
    at::Tensor precise;
    at::Tensor whole{};     ///< rounded
    at::Tensor rest{};      ///< rounded, less `diagonal`, and transposed
    at::Tensor diagonal{};  ///< where a one was taken off; absent unless `streams`
  };

  // Rounds all that a signal under 2^(top + 1) samples can ask for, and lets go of A.
  void complete(int top) {
    prepare(0, top + 1);
    // Per-sample gradients copy the transposes of these for each sample, so those are contiguous.
    for (int below = 0; below < std::max(level_, 1); ++below)
      powers_[below].whole = rounded_power(below).mT().contiguous().mT();
    for (Power& own : powers_) own.precise.reset();
  }

  PortableTables(at::TensorOptions options, int level, bool streams)
      : options_(options), level_(level), streams_(streams) {}

  // Each ATen call costs an exporter time. A signal that needs a high power is so long that its
  // rounding cannot add up over a stream, so that is applied whole.
  Power& unpacked_power(int level) {
    constexpr int kLastStreamedLevel = 7;
    Power& own = powers_.at(level);
    if (own.rest.defined()) return own;
    const bool is_split = streams_ && level <= kLastStreamedLevel;
    own.rest = (is_split ? stacked_.rests : stacked_.sums)[level];
    if (is_split) own.diagonal = stacked_.ones[level];
    return own;
  }

  Power& power(int level) {
    if (stacked_.sums.defined()) return unpacked_power(level);
    while (std::ssize(powers_) <= level) {
      const at::Tensor square = powers_.back().precise.bmm(powers_.back().precise);
      // Where a memory's powers underflow in float64. Elsewhere the calls would cost more.
      const bool is_dusty = powers_.size() >= 5 && powers_.size() < 16;
      powers_.push_back({is_dusty ? without_dust(square) : square});
    }
    return powers_[level];
  }

  at::Tensor rounded_power(int level) {
    if (stacked_.sums.defined()) return stacked_.sums[level].mT();
    Power& own = power(level);
    if (!own.whole.defined()) own.whole = rounded(own.precise);
    return own.whole;
  }

  at::Tensor rounded(const at::Tensor& table) const {
    return without_dust(table.to(options_.dtype())).to(options_.device());
  }

  at::TensorOptions options_;
  int level_;
  bool streams_;
  std::deque<Power> powers_;
  at::Tensor inputs_;

  // If they were unpacked: all levels' `rest` and `diagonal`, and their sums.
  struct {
    at::Tensor rests, ones, sums;
  } stacked_;
};

}  // namespace lagssm::ops
