/* Chambolle-Pock steps for TV denoising, in place, with one pass over memory for each step. */
#include <math.h>

/* `down` starts with a row of zeros and `right` with one zero, so the edges need no branch. */
void iterate(int steps, int rows, int n, float tau, float sigma, float weight,
             const float *restrict b, float *restrict x, float *restrict down,
             float *restrict right) {
  float lines[2][n + 1], shrink = 1 / (1 + tau); /* two rows of 2x⁺ − x */
  down += n, right += 1;
  for (int step = 0; step < steps; step++)
    for (int i = 0; i <= rows; i++) {
      float *above = lines[(i + 1) % 2], *below = i < rows ? lines[i % 2] : above;
      if (i < rows) { /* the primal step on row i */
        for (int j = 0, k = i * n; j < n; j++, k++) {
          float divergence = down[k] - down[k - n] + right[k] - right[k - 1];
          float next = (x[k] + tau * (b[k] + divergence)) * shrink;
          below[j] = 2 * next - x[k];
          x[k] = next;
        }
        below[n] = below[n - 1];
      }
      if (i > 0) /* the dual step on the row above */
        for (int j = 0, k = (i - 1) * n; j < n; j++, k++) {
          float u = down[k] + sigma * (below[j] - above[j]);
          float v = right[k] + sigma * (above[j + 1] - above[j]);
          float size = sqrtf(u * u + v * v), scale = weight / (size > weight ? size : weight);
          down[k] = u * scale;
          right[k] = v * scale;
        }
    }
}
