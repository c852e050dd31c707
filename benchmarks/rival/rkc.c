/* One Runge-Kutta-Chebyshev step of GLSS by finite differences; see glss.py, which defines REAL. */
#include <string.h>
#include <xmmintrin.h>
typedef REAL real;
enum { G = 3 };  /* ghost cells, which mirror the field at the axes */
#define ROWS for (long i = G; i < rows; i++)
#define EACH _Pragma("GCC ivdep") for (long p = i * n + G, stop = p + 8L * reach[i]; p < stop; p++)

static void mirror(real *a, long rows, long n, int depth) {
    ROWS for (int g = 0; g < depth; g++) a[i * n + G - 1 - g] = a[i * n + G + g];
    for (int g = 0; g < depth; g++) memcpy(a + (G - 1 - g) * n, a + (G + g) * n, n * sizeof *a);
}

/* One step of v = 1 + u. Each stage's change d is kept apart from v, which spares round-off. */
void step(int stages, const double *table, int rows, int width, const int *reach, const double *k,
          const real *start, const real *phi, const real *rate, real *v, real *w, real *first,
          real *d, real *older) {
    const long n = width;
    const real c1 = k[0] * 1.5, c2 = k[0] * -0.15, c3 = k[0] / 90, c0 = -4 * (c1 + c2 + c3);
    const real well = k[1], chi = k[2], lambda = k[3], growth = k[4], flux = k[5];
    const unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8040);  /* the tail of v would be full of slow denormal numbers */
    for (int j = 0; j < stages; j++, table += 5) {
        const real mu = table[0], nu = table[1], now = table[2], then = table[3], t = table[4];
        mirror(v, rows, n, G);
        ROWS EACH {
#define RING(r) (v[p - r] + v[p + r] + v[p - r * n] + v[p + r * n])
            real u = v[p] - 1, sigma = phi[p] + t * rate[p] + lambda * u;
            w[p] = well * u * v[p] * (u - 1) - chi * sigma
                   - (c0 * v[p] + c1 * RING(1) + c2 * RING(2) + c3 * RING(3));
        }
        mirror(w, rows, n, 1);
#define FLUX(q) (v[p] + v[q]) * (v[p] + v[q]) * (w[q] - w[p])
#define SLOPE (flux * (FLUX(p - 1) + FLUX(p + 1) + FLUX(p - n) + FLUX(p + n)) \
               + growth * (phi[p] + t * rate[p] + lambda * (v[p] - 1)) * v[p])
        if (j == 0) { ROWS EACH { first[p] = SLOPE; older[p] = now * first[p]; d[p] = 0; } }
        else ROWS EACH older[p] = mu * d[p] + nu * older[p] + now * SLOPE + then * first[p];
        real *swap = d; d = older; older = swap;
        ROWS EACH v[p] = start[p] + d[p];
    }
    _mm_setcsr(mode);
}
