// The cache of tables on a device: one entry for each A, stream and captured graph.
#pragma once

#include <ATen/core/Tensor.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/from_blob.h>

#include <list>
#include <mutex>

#include "lagssm/cuda/device.h"
#include "lagssm/ops/cache/cache.h"
#include "lagssm/ops/support/views.h"

namespace lagssm::cuda {

inline constexpr size_t kMostKeptBytes = size_t{512} << 20;
inline constexpr size_t kMostKeptTables = 1024;

struct KeptShape {
  at::Device device;
  Stream stream;
  uint64_t capture;  ///< the number of the graph that owns the tables, or 0
  int64_t groups;
  int size;
  int levels;
  size_t bytes;
  bool operator==(const KeptShape&) const = default;
};

struct KeptEntry {
  bool is_in_graph() const { return shape.capture != 0; }
  bool is_unused() const { return is_in_graph() ? graph.expired() : owner.expired(); }

  KeptShape shape;
  std::shared_ptr<void> memory;
  std::weak_ptr<void> graph;
  c10::weak_intrusive_ptr<c10::StorageImpl> owner;
  const void* A = nullptr;
  const void* B = nullptr;
  bool is_built = false;
};

struct KeptEntries {
  /// The entry for A and B, or null if the cache is full. A layer that learns makes a new A in each
  /// step, so an entry whose A was freed is reused for the next of its shape. A graph's entries are
  /// not reused, or two layers would overwrite each other's tables in every replay.
  KeptEntry* find(const KeptShape& shape, const at::Tensor& A, const at::Tensor& B) {
    KeptEntry* found = nullptr;
    for (KeptEntry& entry : entries) {
      if (entry.shape != shape) continue;
      if (!entry.owner.expired() && entry.A == A.const_data_ptr() && entry.B == B.const_data_ptr())
        return &entry;
      if (!entry.is_in_graph() && entry.is_unused()) found = &entry;
    }
    if (found == nullptr) found = added(shape, A);
    if (found == nullptr) return nullptr;
    found->owner = A.storage().getWeakStorageImpl();
    found->A = A.const_data_ptr();
    found->B = B.const_data_ptr();
    return found;
  }

  /// Frees the tables of `weight`, and of every A and graph that is gone.
  static void release(const at::Tensor& weight) {
    const std::scoped_lock lock(instance().mutex);
    instance().entries.remove_if([&](const KeptEntry& entry) {
      return entry.is_unused() || (!entry.is_in_graph() && weight.defined() &&
                                   entry.owner == weight.storage().getWeakStorageImpl());
    });
  }

  /// Never destroyed, since CUDA may have shut down by then.
  static KeptEntries& instance() {
    static auto* const kept = (ops::release_on_devices = &release, new KeptEntries);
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
    const bool is_full = !has_room(shape.bytes);
    entries.remove_if([&](const KeptEntry& entry) {
      return (is_full || entry.is_in_graph()) && entry.is_unused();
    });
    if (!has_room(shape.bytes)) return nullptr;
    std::shared_ptr<void> memory = allocate_kept(shape.device, shape.stream, shape.bytes);
    if (memory == nullptr) return nullptr;
    entries.push_back({shape, std::move(memory),
                       shape.capture != 0 ? lifetime_of_graph(shape.stream) : std::weak_ptr<void>(),
                       A.storage().getWeakStorageImpl()});
    return &entries.back();
  }
};

/// The tables of A and B, up to date for whatever is queued next on the same stream.
///
/// Each stream has its own in the cache, so that no stream waits for another. So has each graph,
/// since it may be replayed on any stream.
template <typename T>
class KeptTables {
 public:
  KeptTables(Stream stream, const at::Tensor& A, const at::Tensor& B, int levels)
      : groups_(A.size(0)), device_(A.device()) {
    const auto size = static_cast<int>(A.size(2));
    view_.size = size;
    view_.width = static_cast<int>(round_up(size, kPiece));
    view_.levels = levels;
    view_.parts = static_cast<int>(std::min<int64_t>(ceil_div(size, 64) * ceil_div(size, 64), 64));
    const size_t bytes = lay_out(nullptr);
    const at::Tensor precise_A = ops::as_contiguous(A, at::kDouble);
    const at::Tensor precise_B = ops::as_contiguous(B, at::kDouble);
    KeptEntries& kept = KeptEntries::instance();
    // Held until the build is queued. Another thread's comparison could otherwise hide an edit.
    const std::scoped_lock lock(kept.mutex);
    if (KeptEntry* const entry =
            kept.find({device_, stream, capture_of(stream), groups_, size, levels, bytes}, A, B)) {
      kept_ = entry->memory;
      lay_out(static_cast<char*>(kept_.get()));
      // A captured launch that forced the build would force it in every replay. So a graph's tables
      // start out as NaN instead, which differs from any A.
      update(stream, precise_A, precise_B,
             !std::exchange(entry->is_built, false) && !entry->is_in_graph());
      entry->is_built = true;
      return;
    }
    uncached_ = at::empty({static_cast<int64_t>(bytes)}, A.options().dtype(at::kByte));
    lay_out(static_cast<char*>(uncached_.mutable_data_ptr()));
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
    // k levels take 2^k - 1 products in one launch. Two at a time balance work against launches.
    const int top = view_.levels - 1;
    for (int level = 0, next = 0; level < top; level = next) {
      next = top - level == 3 ? top : level + 2;
      launch(stream, BuildTables<T>{view_, groups_, level, next});
    }
  }

  int64_t groups_;
  at::Device device_;
  Tables<T> view_{};
  std::shared_ptr<void> kept_;
  at::Tensor uncached_;  // holds the tables if the cache is full
};

}  // namespace lagssm::cuda
