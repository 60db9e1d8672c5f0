#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <new>

namespace lagssm::cpu {

/// An uninitialised array that starts on a cache line.
template <typename T>
class Buffer {
 public:
  Buffer() = default;
  // Aligned by hand, since glibc's aligned allocation is several times as slow.
  explicit Buffer(int64_t size) : size_(size) {
    if (size <= 0) return;
    size_t room = size * sizeof(T) + kLine - 1;
    void* start = ::operator new(room);
    const Free free{start};
    data_ = {static_cast<T*>(std::align(kLine, size * sizeof(T), start, room)), free};
  }

  static Buffer zeros(int64_t size) {
    Buffer buffer(size);
    buffer.clear();
    return buffer;
  }

  void clear() { std::fill_n(data(), size_, T(0)); }
  T* data() const { return data_.get(); }
  int64_t size() const { return size_; }
  T& operator[](int64_t index) const { return data()[index]; }
  T* operator+(int64_t offset) const { return data() + offset; }

 private:
  static constexpr size_t kLine = 64;
  struct Free {
    void operator()(T* /*data*/) const { ::operator delete(block); }
    void* block;
  };
  std::unique_ptr<T, Free> data_;
  int64_t size_ = 0;
};

template <typename T>
void add_to(T* sum, const T* part, int64_t count) {
  for (int64_t i = 0; i < count; ++i) sum[i] += part[i];
}

template <typename Sum, typename Part>
void add_scaled(Sum* sum, double scale, const Part* part, int64_t count) {
  for (int64_t i = 0; i < count; ++i) sum[i] += static_cast<Sum>(scale * part[i]);
}

/// An offset into an array that may be absent.
template <typename T>
T* shifted(T* array, int64_t offset) {
  return array != nullptr ? array + offset : nullptr;
}

/// Sums that several parts of a job add to. Each part gets its own copy, and `sum` adds them to the
/// total in a fixed order. If the total is null, so are the parts.
template <typename T>
class PartialSums {
 public:
  PartialSums(T* total, int64_t size, int64_t parts)
      : total_(total), size_(size), others_(Buffer<T>::zeros(total ? (parts - 1) * size : 0)) {}

  T* of(int64_t part) const {
    return part == 0 || total_ == nullptr ? total_ : others_ + (part - 1) * size_;
  }

  void sum() const {
    for (int64_t offset = 0; offset < others_.size(); offset += size_)
      add_to(total_, others_ + offset, size_);
  }

 private:
  T* total_;
  int64_t size_;
  Buffer<T> others_;
};

}  // namespace lagssm::cpu
