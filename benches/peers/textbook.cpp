// A textbook Kalman filter on Eigen's fixed-size matrices, for STATES and READINGS given when it is
// compiled. It speaks the protocol that peer.py describes.

#include <Eigen/Dense>
#include <chrono>
#include <cstdio>
#include <iostream>
#include <sstream>
#include <string>
#include <vector>

template <int Rows, int Columns>
using Matrix = Eigen::Matrix<double, Rows, Columns>;

template <class M>
bool read(std::istream& in, M& matrix) {
  for (int i = 0; i < matrix.size(); ++i) in >> matrix.data()[i];
  return bool(in);
}

int main() {
  constexpr int N = STATES, M = READINGS;
  std::string line;
  std::getline(std::cin, line);
  std::getline(std::cin, line);
  std::istringstream numbers(line);
  Matrix<N, N> F, Q;
  Matrix<M, N> H;
  Matrix<M, M> R;
  read(numbers, F), read(numbers, Q), read(numbers, H), read(numbers, R);
  std::vector<Matrix<M, 1>> readings;
  for (Matrix<M, 1> y; read(numbers, y);) readings.push_back(y);

  while (std::getline(std::cin, line)) {
    const auto start = std::chrono::steady_clock::now();
    Matrix<N, 1> x = Matrix<N, 1>::Zero();
    Matrix<N, N> P = Matrix<N, N>::Identity();
    for (const auto& y : readings) {
      x = F * x;
      P = F * P * F.transpose() + Q;
      const Matrix<N, M> U = P * H.transpose();
      const Matrix<M, M> S = H * U + R;
      // Up to 4 by 4 Eigen inverts in closed form, which is its fastest way.
      Matrix<N, M> K;
      if constexpr (M <= 4) K = U * S.inverse();
      else K = S.llt().solve(U.transpose()).transpose();
      x += K * (y - H * x);
      P -= K * U.transpose();
    }
    const std::chrono::duration<double> time = std::chrono::steady_clock::now() - start;
    std::printf("%.17g", time.count());
    for (int i = 0; i < N; ++i) std::printf(" %.17g", x(i));
    for (int i = 0; i < N * N; ++i) std::printf(" %.17g", P.data()[i]);
    std::printf("\n");
    std::fflush(stdout);
  }
}
