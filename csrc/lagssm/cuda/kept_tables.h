#pragma once

#include <ATen/core/Tensor.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/from_blob.h>

#include <list>
#include <mutex>

#include "lagssm/cuda/launch.h"
#include "lagssm/ops/support/views.h"

namespace lagssm::cuda {

inline constexpr size_t kMostKeptBytes = size_t{512} << 20;
inline constexpr size_t kMostKeptTables = 1024;
inline constexpr int kLargestForOneBlock = 96;  // which can build all levels in one launch

struct KeptShape {
  at::Device device;
  Stream stream;
  int64_t groups;
  int size;
  int levels;
  size_t bytes;
  bool operator==(const KeptShape&) const = default;
};

struct KeptEntry {
  KeptShape shape;
  std::shared_ptr<void> memory;
  c10::weak_intrusive_ptr<c10::StorageImpl> owner;
  const void* A = nullptr;
  const void* B = nullptr;
  bool is_built = false;
};

struct KeptEntries {
  /// Null if there is no room. Allocating and freeing may wait for the device, so an entry whose A
  /// is gone passes to the next A of its shape, as each step of a learned dt makes.
  KeptEntry* find(const KeptShape& shape, const at::Tensor& A, const at::Tensor& B) {
    KeptEntry* found = nullptr;
    for (KeptEntry& entry : entries) {
      if (entry.shape != shape) continue;
      if (entry.owner.expired()) {
        found = &entry;
      } else if (entry.A == A.const_data_ptr() && entry.B == B.const_data_ptr()) {
        return &entry;
      }
    }
    if (found == nullptr) found = added(shape, A);
    if (found == nullptr) return nullptr;
    found->owner = A.storage().getWeakStorageImpl();
    found->A = A.const_data_ptr();
    found->B = B.const_data_ptr();
    return found;
  }

  /// Never destroyed, since CUDA may have shut down by then.
  static KeptEntries& instance() {
    static auto* const kept = new KeptEntries;
    return *kept;
  }

  std::mutex mutex;
  std::list<KeptEntry> entries;

 private:
  bool has_room(size_t bytes) const {
    for (const KeptEntry& entry : entries) bytes += entry.shape.bytes;
    return bytes <= kMostKeptBytes && entries.size() < kMostKeptTables;
  }

  KeptEntry* added(const KeptShape& shape, const at::Tensor& A) {
    if (shape.bytes > kMostKeptBytes) return nullptr;
    if (!has_room(shape.bytes))
      entries.remove_if([](const KeptEntry& entry) { return entry.owner.expired(); });
    void* const memory = has_room(shape.bytes) ? allocate_kept(shape.bytes) : nullptr;
    if (memory == nullptr) return nullptr;
    entries.push_back({shape, {memory, free_kept}, A.storage().getWeakStorageImpl()});
    return &entries.back();
  }
};

/// The tables of A and B, up to date for whatever is queued next on the same stream.
///
/// They are kept between calls, for each stream apart, so that no stream waits for another. Their
/// memory is not torch's: torch.compile's graphs refuse an allocation that outlives its call. A
/// graph that is being captured builds its own, since it may be replayed on any stream.
template <typename T>
class KeptTables {
 public:
  KeptTables(Stream stream, const at::Tensor& A, const at::Tensor& B, int levels)
      : groups_(A.size(0)), device_(A.device()) {
    const auto size = static_cast<int>(A.size(2));
    view_.size = size;
    view_.width = static_cast<int>(round_up(size, kPiece));
    view_.levels = levels;
    view_.parts =
        size <= kLargestForOneBlock
            ? 1
            : static_cast<int>(std::min<int64_t>(ceil_div(size, 64) * ceil_div(size, 64), 64));
    const size_t bytes = lay_out(nullptr);
    const at::Tensor precise_A = ops::as_contiguous(A, at::kDouble);
    const at::Tensor precise_B = ops::as_contiguous(B, at::kDouble);
    if (!is_capturing(stream)) {
      KeptEntries& kept = KeptEntries::instance();
      // Until the build is queued, or another thread's comparison could come first and hide an
      // edit.
      const std::scoped_lock lock(kept.mutex);
      if (KeptEntry* const entry =
              kept.find({device_, stream, groups_, size, levels, bytes}, A, B)) {
        kept_ = entry->memory;
        lay_out(static_cast<char*>(kept_.get()));
        update(stream, precise_A, precise_B, !std::exchange(entry->is_built, false));
        entry->is_built = true;
        return;
      }
    }
    passing_ = at::empty({static_cast<int64_t>(bytes)}, A.options().dtype(at::kByte));
    lay_out(static_cast<char*>(passing_.mutable_data_ptr()));
    update(stream, precise_A, precise_B, true);
  }

  const Tables<T>& view() const { return view_; }

  /// In float64, and valid while this object lives: (groups, N, N) and (groups, kChunk, N).
  at::Tensor power(int level) const {
    return at::from_blob(view_.precise_powers, {groups_, view_.levels, view_.size, view_.size},
                         at::dtype(at::kDouble).device(device_))
        .select(1, level);
  }

  at::Tensor responses() const {
    return at::from_blob(view_.precise_responses, {groups_, kChunk, view_.size},
                         at::dtype(at::kDouble).device(device_));
  }

 private:
  // Returns the bytes that it takes.
  size_t lay_out(char* memory) {
    int64_t bytes = 0;
    const auto place = [&]<typename Number>(Number*& array, int64_t each_group) {
      if (memory != nullptr) array = reinterpret_cast<Number*>(memory + bytes);
      bytes += round_up(groups_ * each_group * static_cast<int64_t>(sizeof(Number)), 256);
    };
    const int64_t size = view_.size;
    const int64_t width = view_.width;
    place(view_.precise_powers, view_.levels * size * size);
    place(view_.precise_responses, kChunk * size);
    place(view_.powers, 2 * width * width * view_.levels);
    place(view_.diagonals, view_.levels * width);
    place(view_.responses, kChunk * width);
    place(view_.changed, view_.parts);
    return bytes;
  }

  void update(Stream stream, const at::Tensor& A, const at::Tensor& B, bool are_new) const {
    launch(stream, CompareTables<T>{view_, groups_, ops::data_of<const double>(A),
                                    ops::data_of<const double>(B), are_new});
    const int together = view_.parts == 1 ? view_.levels : 1;
    for (int level = 0; level < view_.levels; level += together)
      launch(stream, BuildTables<T>{view_, groups_, level, level + together});
  }

  int64_t groups_;
  at::Device device_;
  Tables<T> view_{};
  std::shared_ptr<void> kept_;
  at::Tensor passing_;  // in its place, for tables that are not kept
};

}  // namespace lagssm::cuda
