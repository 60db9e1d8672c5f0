// Signals are held as (slots, batch, time) and states as (G, sequences of a timescale, chunks, N).
// No size depends on a value, and no branch on a symbolic size, so one graph serves every length.
#include "lagssm/ops/portable/portable.h"

#include <ATen/Context.h>
#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>
#include <torch/version.h>

#include <bit>

#include "lagssm/ops/checks.h"
#include "lagssm/ops/keys.h"
#include "lagssm/ops/portable/resets.h"
#include "lagssm/ops/portable/tables.h"
#include "lagssm/ops/support/indices.h"
#include "lagssm/ops/support/views.h"
#include "lagssm/ops/time/timescales.h"

namespace lagssm::ops {
namespace {

constexpr int kLeastChunkLevel = 4;
constexpr int kChunkLevel = 6;
constexpr int64_t kMostInARow = 4;  // chunks: beyond that, pairing them takes fewer calls
// A symbolic length is paired up to one level, and then doubled up to the longest that it can be.
constexpr int kLastPairedLevel = 9;
constexpr int kLongestLevel = 32;

// What each of some chunks does to the state.
struct Effects {
  at::Tensor pushes;    ///< what it adds
  at::Tensor resets{};  ///< (1, sequences, chunks, 1): how often it clears it first; may be absent

  /// The states that come before these chunks, but for those that they clear.
  at::Tensor kept(const at::Tensor& states) const {
    return resets.defined() ? at::where(resets == 0, states, 0) : states;
  }

  /// The same change of shape for both, and then one for each index of `dim`.
  template <typename Reshape>
  std::vector<Effects> split(int64_t dim, const Reshape& reshape) const {
    std::vector<Effects> parts;
    for (const at::Tensor& part : reshape(pushes).unbind(dim)) parts.push_back({part});
    if (!resets.defined()) return parts;
    for (size_t i = 0; const at::Tensor& part : reshape(resets).unbind(dim))
      parts[i++].resets = part;
    return parts;
  }
};

// Each function gives the state before each of `count` chunks of 2^level samples.

at::Tensor starts_in_a_row(PortableTables& tables, int level, const Effects& chunks,
                           const at::Tensor& initial, int64_t count) {
  std::vector<at::Tensor> starts{initial};
  for (const Effects& chunk :
       chunks.split(2, [&](const at::Tensor& all) { return all.narrow(2, 0, count - 1); })) {
    const bool is_at_rest = starts.size() == 1 && !tables.streams();
    starts.push_back(is_at_rest ? chunk.pushes
                                : tables.advance(level, chunk.kept(starts.back()), chunk.pushes));
  }
  return at::stack(starts, 2);
}

// Every state takes in the one 1, 2, 4, ... chunks before it. That is more work than pairing, but
// no size changes, and each new symbolic size costs an exporter seconds.
at::Tensor starts_by_doubling(PortableTables& tables, int level, const Effects& chunks,
                              const at::Tensor& initial, const c10::SymInt& count) {
  const int end = tables.end_level().value_or(kLongestLevel);
  tables.prepare(level, end);
  const at::Tensor listed = first(at::cat({initial.unsqueeze(2), chunks.pushes}, 2), 2, count);
  at::Tensor starts = merged(listed, 1);
  const at::Tensor row =
      at::arange(at::Scalar(starts.sym_size(1)), starts.options().dtype(at::kLong));
  const at::Tensor chunk = reshaped(
      at::arange(at::Scalar(count), row.options()).expand_symint({listed.sym_size(1), count}),
      {starts.sym_size(1), 1});
  const at::Tensor gaps = powers_of_two(end - level, row.options());
  const at::Tensor sources = (row - gaps.unsqueeze(1)).clamp_min(0);
  at::Tensor takes = chunk >= gaps.view({-1, 1, 1});
  if (chunks.resets.defined()) {
    const at::Tensor piece =  // the resets before each state
        reshaped(first(at::constant_pad_nd(chunks.resets, {0, 0, 1, 0}), 2, count).cumsum(2),
                 {1, starts.sym_size(1)});
    const at::Tensor at_source = piece.expand_symint(sources.sym_sizes()).gather(1, sources);
    takes = takes.logical_and((piece == at_source).unsqueeze(2));
  }
  for (int i = 0; level < end; ++level, ++i) {
    const at::Tensor taken = tables.advance(level, starts.index_select(1, sources[i]), starts);
    starts = at::where(takes[i], taken, starts);
  }
  return reshaped(starts, listed.sym_sizes());
}

at::Tensor starts_of(PortableTables& tables, int level, const Effects& chunks,
                     const at::Tensor& initial, const c10::SymInt& count) {
  const std::optional<int64_t> known = count.maybe_as_int();
  if (known && *known <= kMostInARow)
    return starts_in_a_row(tables, level, chunks, initial, *known);
  if (!known && (level == kLastPairedLevel || tables.end_level()))
    return starts_by_doubling(tables, level, chunks, initial, count);
  // Two chunks are one of twice the length. A symbolic count is kept from falling to 1.
  const c10::SymInt pairs = known ? (count + 1) / 2 : count / 2 + 1;
  const std::vector<Effects> halves = chunks.split(3, [&](const at::Tensor& all) {
    const auto sizes = all.sym_sizes();
    return reshaped(padded(all, pairs * 2), {sizes[0], sizes[1], pairs, 2, sizes[3]});
  });
  Effects joined{tables.advance(level, halves[1].kept(halves[0].pushes), halves[1].pushes)};
  if (chunks.resets.defined()) joined.resets = halves[0].resets + halves[1].resets;
  const at::Tensor even = starts_of(tables, level + 1, joined, initial, pairs);
  const at::Tensor odd = tables.advance(level, halves[0].kept(even), halves[0].pushes);
  return first(merged(at::stack({even, odd}, 3), 2), 2, count);
}

class PortableCall {
 public:
  explicit PortableCall(const Call& call)
      : call_(call),
        batch_(call.u.sym_size(0)),
        length_(call.u.sym_size(1)),
        groups_(fixed(call.B.sym_size(0))),
        size_(fixed(call.B.sym_size(-1))),
        level_(call.request == Request::states ? 0 : level_for(batch_, length_)),
        chunk_(int64_t{1} << level_),
        layout_(fixed(call.u.sym_size(2)), groups_, call.u.device()),
        slots_(groups_ * layout_.per_group()),
        sequences_(batch_ * layout_.per_group()),
        tables_(tables_for(call, level_)) {
    const bool is_known = length_.maybe_as_int().has_value();
    chunks_ = is_known ? (length_ + (chunk_ - 1)) / chunk_ : length_ / chunk_ + 2;
    if (call.lengths.defined()) within_ = within_lengths(call.u, call.lengths).unsqueeze(2);
    signal_ =
        compact(padded(layout_.to_slots(cleared(call.u).to(call.state_type()).permute({2, 0, 1})),
                       chunks_ * chunk_));
    const at::Tensor initial =
        call.state.defined()
            ? reshaped(layout_.to_slots(call.state.to(call.state_type()).transpose(0, 1)),
                       {groups_, sequences_, size_})
            : signal_.new_zeros_symint({groups_, sequences_, size_});
    if (call.resets.defined()) resets_.emplace(chunked_resets());
    lasting_ = resets_ ? resets_->from_the_last(by_chunk()) : signal_;
    effects_.pushes = reshaped(
        times_table(reshaped(lasting_, {groups_, sequences_ * chunks_, chunk_}), tables_.inputs()),
        {groups_, sequences_, chunks_, size_});
    if (resets_) {
      effects_.resets =
          reshaped(resets_->counts().expand_symint({layout_.per_group(), batch_, chunks_}),
                   {1, sequences_, chunks_, 1});
    }
    // With chunks of one sample, the states are those before each chunk, and one more.
    const bool one_more = is_known && (call.request == Request::states || chunks_ == 0);
    starts_ = starts_of(tables_, level_, effects_, initial, one_more ? chunks_ + 1 : chunks_);
  }

  at::Tensor outputs() {
    const auto in_slots = [&](const at::Tensor& per_channel, at::IntArrayRef shape) {
      return per_channel.defined() ? layout_.to_slots(per_channel).reshape(shape) : per_channel;
    };
    const auto [T, O] =
        tables_.readout(in_slots(call_.C, {slots_, size_}), in_slots(call_.D, {slots_}));
    const at::Tensor U = by_chunk();
    const at::Tensor S = reshaped(first(starts_, 2, chunks_), {slots_, batch_ * chunks_, size_});
    const at::Tensor Y = resets_ ? resets_->product(U, T) + resets_->before_the_first(S.bmm(O))
                                 : causal_product(U, T) + S.bmm(O);
    const at::Tensor y = first(reshaped(Y, signal_.sym_sizes()), 2, length_);
    // Adding to zeros of u's layout gives y that layout.
    return at::zeros_like(call_.u) +
           cleared(layout_.to_channels(y).permute({1, 2, 0})).to(call_.u.dtype());
  }

  at::Tensor all_states() const {
    const at::Tensor after = first(starts_.slice(2, 1), 2, length_);
    const at::Tensor by_slot = reshaped(after, {slots_, batch_, length_, size_});
    return compact(cleared(layout_.to_channels(by_slot).permute({1, 2, 0, 3})));
  }

  at::Tensor last_state() {
    const std::optional<int64_t> known = length_.maybe_as_int();
    const bool rows_differ = call_.lengths.defined() || resets_;
    const at::Tensor last =
        known && (!rows_differ || *known == 0) ? state_at(*known) : state_at_ends(ends());
    return layout_.to_channels(reshaped(last, {slots_, batch_, size_}))
        .transpose(0, 1)
        .clone(at::MemoryFormat::Contiguous);
  }

 private:
  static int64_t fixed(const c10::SymInt& size) { return size.guard_int(__FILE__, __LINE__); }

  static PortableTables tables_for(const Call& call, int level) {
    if (call.dynamics == Dynamics::tables)
      return PortableTables::unpacked(call.A, call.B, level, call.state.defined());
    return PortableTables::for_call(call.A, call.B, level, call.state.defined(),
                                    call.u.options().dtype(call.state_type()),
                                    call.u.sym_size(1).maybe_as_int());
  }

  // A channel's tables cost as much as its chunks when it has about chunk^2 samples. And a chunk is
  // no longer than the signal, so that a growing A overflows no sooner than it must.
  static int level_for(const c10::SymInt& batch, const c10::SymInt& length) {
    const auto log2 = [](const c10::SymInt& size) {
      const auto known = static_cast<uint64_t>(size.maybe_as_int().value_or(1 << 30));
      return static_cast<int>(std::bit_width(known)) - 1;
    };
    const int balanced = (log2(batch) + log2(length) + 1) / 2;
    return std::clamp(log2(length), 0, std::clamp(balanced, kLeastChunkLevel, kChunkLevel));
  }

  at::Tensor cleared(const at::Tensor& values) const {
    if (!within_.defined()) return values;
    return at::where(values.dim() == 4 ? within_.unsqueeze(3) : within_, values, 0);
  }

  at::Tensor by_chunk() const { return reshaped(signal_, {slots_, batch_ * chunks_, chunk_}); }

  at::Tensor chunked_resets() const {
    const at::Tensor resets = cleared(call_.resets.to(at::kLong).unsqueeze(2)).permute({2, 0, 1});
    return reshaped(padded(resets, chunks_ * chunk_), {batch_, chunks_, chunk_});
  }

  at::Tensor ends() const {
    const at::Scalar length(length_);
    if (call_.lengths.defined()) return within_.squeeze(2).sum(1);
    return at::full_symint({batch_}, length, call_.u.options().dtype(at::kLong));
  }

  // The last chunk's start, moved on by one power of A per binary digit, plus that chunk's inputs.
  at::Tensor state_at(int64_t end) {
    if (end == 0) return starts_.select(2, 0);
    const int64_t rest = (end - 1) % chunk_ + 1;
    at::Tensor state = starts_.select(2, (end - 1) / chunk_);
    for (int level = 0; level <= level_; ++level) {
      if ((rest >> level & 1) != 0) state = tables_.advance(level, state);
    }
    const at::Tensor tail = signal_.narrow(2, end - rest, rest);
    return state + reshaped(tail, {groups_, sequences_, rest})
                       .bmm(tables_.inputs().narrow(1, chunk_ - rest, rest));
  }

  // The same, with an end for each row.
  at::Tensor state_at_ends(const at::Tensor& ends) {
    const at::Tensor end =
        reshaped(ends.expand_symint({layout_.per_group(), batch_}), {1, sequences_, 1});
    const at::Tensor whole = at::floor_divide((end - 1).clamp_min(0), chunk_);
    const at::Tensor rest = end - whole * chunk_;
    const at::Tensor kept = resets_ ? effects_.kept(first(starts_, 2, chunks_)) : starts_;
    at::Tensor state =
        kept.gather(2, whole.unsqueeze(3).expand_symint({groups_, sequences_, 1, size_}))
            .squeeze(2);
    const at::Tensor places = powers_of_two(level_ + 1, end.options()).view({-1, 1, 1, 1});
    const at::Tensor digits = rest.remainder(2 * places) >= places;
    for (int level = 0; level <= level_; ++level)
      state = at::where(digits[level], tables_.advance(level, state), state);
    const at::Tensor ago = chunk_ - at::arange(chunk_, end.options());
    const at::Tensor tail =
        reshaped(lasting_, {groups_, sequences_, chunks_ * chunk_})
            .gather(2, (end - ago).clamp_min(0).expand_symint({groups_, sequences_, chunk_}));
    return state + at::where(ago <= rest, tail, 0).bmm(tables_.inputs());
  }

  const Call& call_;
  c10::SymInt batch_;
  c10::SymInt length_;
  int64_t groups_;
  int64_t size_;
  int level_;
  int64_t chunk_;
  SlotLayout layout_;
  int64_t slots_;
  c10::SymInt sequences_;
  PortableTables tables_;
  c10::SymInt chunks_;
  at::Tensor within_;
  std::optional<PortableResets> resets_;
  at::Tensor signal_;
  at::Tensor lasting_;  // the samples that reach their chunk's end
  Effects effects_;
  at::Tensor starts_;
};

// cuBLAS obeys NoTF32Guard. But cuBLASLt reads only the global setting, and a graph has no guard.
bool may_round_to_tf32(const Call& call) {
  if (!call.u.is_cuda() || call.state_type() != at::kFloat || call.dynamics == Dynamics::tables)
    return false;
  at::Context& context = at::globalContext();
#if TORCH_VERSION_MAJOR == 2 && TORCH_VERSION_MINOR < 10
  const bool is_allowed = context.float32Precision("cuda", "matmul") == "tf32";
#else
  const bool is_allowed =
      context.float32Precision(at::Float32Backend::CUDA, at::Float32Op::MATMUL) ==
      at::Float32Precision::TF32;
#endif
  return is_allowed && (is_traced() || context.blasPreferredBackend() == at::BlasBackend::Cublaslt);
}

Results portable_in_float64(const Call& call) {
  Call precise = call;
  for (const auto member : kFloats) precise.*member = as_type(call.*member, at::kDouble);
  const Results results = portable(precise);
  return {as_type(results.y, call.u.scalar_type()), as_type(results.state, at::kFloat),
          as_type(results.states, at::kFloat)};
}

}  // namespace

Results portable(const Call& call) {
  check_call(call);
  if (call.dynamics == Dynamics::decays) return portable_steps(call);
  LAGSSM_CHECK(call.dynamics == Dynamics::matrices || call.dynamics == Dynamics::tables ||
                   call.dynamics == Dynamics::kernel,
               "the portable form needs A and B, but got timescales");
  if (may_round_to_tf32(call)) return portable_in_float64(call);
  if (call.direction == Direction::backward) return by_flipping(portable, call);
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  const at::NoTF32Guard full_precision;
  if (call.dynamics == Dynamics::kernel) return {portable_convolve(call, /*may_use_fft=*/true)};
  PortableCall chunked(call);
  if (call.request == Request::states) return {.states = chunked.all_states()};
  return {call.wants_outputs() ? chunked.outputs() : at::Tensor(),
          call.wants_last_state() ? chunked.last_state() : at::Tensor()};
}

TensorPair exported_tables(const at::Tensor& A, const at::Tensor& B, at::ScalarType dtype,
                           std::optional<int64_t> length) {
  const OutsideAnyMode outside;
  int end = static_cast<int>(
      std::bit_width<uint64_t>(std::max<int64_t>(length.value_or(1 << kChunkLevel), 1)));
  PortableTables tables(A.detach(), B.detach(), std::min(end - 1, kChunkLevel), true,
                        A.options().dtype(dtype));
  while (!length && end < kLongestLevel && !tables.has_faded(end)) ++end;
  return tables.packed(end);
}

Results portable_for_onnx(const Call& call) {
  if (call.dynamics == Dynamics::timescales)
    return portable(with_matrices(call, exponentiate<flow_by_squaring>));
  if (call.dynamics != Dynamics::kernel) return portable(call);
  check_call(call);
  return {portable_convolve(call, /*may_use_fft=*/false)};
}

TORCH_LIBRARY_IMPL(lagssm, CompositeImplicitAutograd, library) {
  register_kernels<portable_for_onnx>(library, "_run_for_onnx");
  library.impl("_exported_tables", &exported_tables);
}

}  // namespace lagssm::ops
