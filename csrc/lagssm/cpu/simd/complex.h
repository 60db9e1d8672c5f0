// A vector of complex numbers, held as lane_primitives.h holds a bin.
#pragma once

#include "lagssm/cpu/simd/vector.h"

namespace lagssm::cpu::LAGSSM_ISA {

template <typename T>
inline constexpr int64_t kBin = 2 * kLanes<T>;

template <typename T>
struct Complex {
  Vec<T> re;
  Vec<T> im;

  LAGSSM_INLINE Complex operator+(const Complex& other) const {
    return {re + other.re, im + other.im};
  }
  LAGSSM_INLINE Complex operator-(const Complex& other) const {
    return {re - other.re, im - other.im};
  }
};

template <typename T>
LAGSSM_INLINE inline Complex<T> load_bin(const T* from) {
  return {load(from), load(from + kLanes<T>)};
}

template <typename T>
LAGSSM_INLINE inline void store_bin(T* to, const Complex<T>& value) {
  store(to, value.re);
  store(to + kLanes<T>, value.im);
}

template <typename T>
LAGSSM_INLINE inline Complex<T> product(const Complex<T>& a, const Complex<T>& b) {
  return {subtract_product<T>(a.re * b.re, a.im, b.im), add_product<T>(a.re * b.im, a.im, b.re)};
}

template <typename T>
LAGSSM_INLINE inline void add_product(Complex<T>& sum, const Complex<T>& a, const Complex<T>& b) {
  sum.re = subtract_product<T>(add_product<T>(sum.re, a.re, b.re), a.im, b.im);
  sum.im = add_product<T>(add_product<T>(sum.im, a.re, b.im), a.im, b.re);
}

}  // namespace lagssm::cpu::LAGSSM_ISA
