#include "lagssm/ops/table_cache.h"

#include <cstring>
#include <list>
#include <mutex>

#ifdef __GLIBC__
#include <malloc.h>
#endif

#include "lagssm/cpu/support/parallel.h"
#include "lagssm/ops/views.h"

namespace lagssm::ops {
namespace {

constexpr int64_t kCacheBytes = int64_t{512} << 20;
constexpr size_t kCacheEntries = 512;

// One timescale's tables, with the numbers that they came from.
template <typename T>
struct Built {
  Built(const double* A, const double* B, int64_t size, int64_t chunk)
      : A(A, A + size * size), B(B, B + size), tables(A, B, size, chunk) {}

  bool matches(const double* other_A, const double* other_B) const {
    return std::memcmp(A.data(), other_A, A.size() * sizeof(double)) == 0 &&
           std::memcmp(B.data(), other_B, B.size() * sizeof(double)) == 0;
  }

  std::vector<double> A;
  std::vector<double> B;
  cpu::Tables<T> tables;
};

struct CacheKey {
  const void* address;
  int64_t groups;
  int64_t size;
  int64_t chunk;
  bool operator==(const CacheKey&) const = default;
};

template <typename T>
class TableCache {
 public:
  using Timescales = std::vector<std::shared_ptr<const Built<T>>>;

  /// What was last built for this key: candidates, which may be null or stale.
  Timescales find(const CacheKey& key) {
    const std::scoped_lock lock(mutex_);
    entries_.remove_if([](const Entry& entry) { return entry.owner.expired(); });
    const auto found = std::ranges::find(entries_, key, &Entry::key);
    if (found == entries_.end()) return Timescales(key.groups);
    entries_.splice(entries_.begin(), entries_, found);
    return found->timescales;
  }

  void store(const CacheKey& key, const at::Tensor& owner, const Timescales& timescales) {
    const std::scoped_lock lock(mutex_);
    entries_.remove_if([&](const Entry& entry) { return entry.key == key; });
    entries_.push_front({key, owner.storage().getWeakStorageImpl(), timescales});
    int64_t bytes = 0;
    for (const Entry& entry : entries_) bytes += entry.bytes();
    while (entries_.size() > 1 && (bytes > kCacheBytes || entries_.size() > kCacheEntries)) {
      bytes -= entries_.back().bytes();
      entries_.pop_back();
    }
  }

  /// Drops what belongs to `owner`, which may be null, or to nothing. Returns the bytes freed.
  int64_t release(const c10::StorageImpl* owner) {
    const std::scoped_lock lock(mutex_);
    int64_t bytes = 0;
    entries_.remove_if([&](const Entry& entry) {
      const bool is_done = entry.owner.expired() || entry.owner._unsafe_get_target() == owner;
      bytes += is_done ? entry.bytes() : 0;
      return is_done;
    });
    return bytes;
  }

  /// Never destroyed: a static layer may be destroyed later, and release its tables.
  static TableCache& instance() {
    static auto* const cache = new TableCache;
    return *cache;
  }

 private:
  struct Entry {
    CacheKey key;
    c10::weak_intrusive_ptr<c10::StorageImpl> owner;
    Timescales timescales;

    int64_t bytes() const {
      const cpu::Tables<T>& tables = timescales[0]->tables;
      return key.groups * 2 * tables.width * ((tables.top() + 2) * tables.width + key.chunk) *
             static_cast<int64_t>(sizeof(T));
    }
  };

  std::mutex mutex_;
  std::list<Entry> entries_;  // most recently used first
};

}  // namespace

template <typename T>
cpu::TableSet<T> cached_tables(const at::Tensor& A, const at::Tensor& B, int64_t chunk) {
  TableCache<T>& cache = TableCache<T>::instance();
  const CacheKey key{A.const_data_ptr(), A.size(0), A.size(2), chunk};
  const at::Tensor precise_A = as_contiguous(A, at::kDouble);
  const at::Tensor precise_B = as_contiguous(B, at::kDouble);
  const auto* const all_A = data_of<const double>(precise_A);
  const auto* const all_B = data_of<const double>(precise_B);

  const auto known = cache.find(key);
  auto current = known;
  const auto cost = static_cast<double>(A.numel() * (known[0] ? 32 : 4 * key.size));
  cpu::run_workers(cpu::workers_for(cost), key.groups, [&](const cpu::Share& share) {
    for (int64_t group = share.begin; group < share.end; ++group) {
      const double* const own_A = all_A + group * key.size * key.size;
      const double* const own_B = all_B + group * key.size;
      if (known[group] && known[group]->matches(own_A, own_B)) continue;
      current[group] = std::make_shared<const Built<T>>(own_A, own_B, key.size, chunk);
    }
  });
  if (current != known) cache.store(key, A, current);

  cpu::TableSet<T> tables;
  tables.reserve(current.size());
  for (const auto& built : current) tables.emplace_back(built, &built->tables);
  // A shorter chunk may still hold the powers of an A that grows.
  const bool finite = std::ranges::all_of(tables, [](const auto& own) { return own->finite; });
  return finite || chunk <= cpu::kPad ? tables : cached_tables<T>(A, B, chunk / 2);
}

void release_tables(const at::Tensor& A) {
  const c10::StorageImpl* const owner = A.defined() ? A.storage().unsafeGetStorageImpl() : nullptr;
  [[maybe_unused]] const int64_t bytes =
      TableCache<float>::instance().release(owner) + TableCache<double>::instance().release(owner);
#ifdef __GLIBC__
  constexpr int64_t kWorthReturning = int64_t{32} << 20;
  if (bytes > kWorthReturning) malloc_trim(0);  // glibc would keep them in the heap
#endif
}

template cpu::TableSet<float> cached_tables(const at::Tensor&, const at::Tensor&, int64_t);
template cpu::TableSet<double> cached_tables(const at::Tensor&, const at::Tensor&, int64_t);

}  // namespace lagssm::ops
