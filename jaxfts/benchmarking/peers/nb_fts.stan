// NB-FTS for one place, in the coordinates of model.py, which gives the reason for each of them.
// Under `stanc --O1`, each matrix of cells is one node of the gradient's graph, and not n * m nodes.
// Small changes can lose that, such as a scalar for rep_matrix: see `stanc --debug-mem-patterns`.
functions {
  // log E[exp(a t) / Gamma(a)^count] under the prior of a, less a constant, and its slope in t.
  matrix shape_table(vector t, int count, real shape, real rate) {
    vector[80] a = exp(linspaced_vector(80, -7, 4));
    vector[80] log_weights = shape * log(a) - rate * a - count * lgamma(a);
    matrix[rows(t), 2] table;
    for (i in 1:rows(t)) {
      table[i] = [log_sum_exp(t[i] * a + log_weights), softmax(t[i] * a + log_weights)' * a];
    }
    return table;
  }

  // A cubic through that table, which saves 80 exponentials; past its ends, a straight line.
  real interpolate(real t, data vector nodes, data matrix table) {
    int low = 1;
    int high = rows(nodes);
    if (t <= nodes[low]) return table[low, 1] + table[low, 2] * (t - nodes[low]);
    if (t >= nodes[high]) return table[high, 1] + table[high, 2] * (t - nodes[high]);
    while (high - low > 1) {
      int middle = (low + high) %/% 2;
      if (t < nodes[middle]) high = middle; else low = middle;
    }
    real x = t - nodes[low];
    return fma(fma(fma(table[low, 4], x, table[low, 3]), x, table[low, 2]), x, table[low, 1]);
  }

  matrix with_cubics(vector t, matrix table) {
    int last = rows(t);
    real h = t[2] - t[1];
    vector[last - 1] chord = (table[2:, 1] - table[:last - 1, 1]) / h;
    vector[last - 1] left = table[:last - 1, 2];
    vector[last - 1] right = table[2:, 2];
    return append_col(table, append_row(
      append_col((3 * chord - 2 * left - right) / h, (left + right - 2 * chord) / h^2), [0, 0]));
  }
}
data {
  int<lower=1> n;  // seasons
  int<lower=1> m;  // points in a season
  int<lower=1> L;  // splines
  int<lower=1> K;  // factors
  matrix[n, m] counts;  // zero where not observed
  matrix[n, m] observed;  // one or zero
  matrix[n, m] log_offset;
  matrix[m, L] splines;
  vector[L] penalty;
  int<lower=1> n_targets;
  array[n_targets] int<lower=1, upper=m> targets;

  real dispersion_scale, dispersion_max, noise_scale, phi_a, phi_b, nu_min, nu_max;
  real shrinkage_shape, shrinkage_rate, roughness_floor;

  int<lower=1> n_distinct;
  vector[n_distinct] distinct_counts, repeats;
  int<lower=1> n_orders;
  array[n_orders, K] int<lower=1, upper=K> orders;

  // Rough estimates that fix the coordinates. Any values give the same posterior.
  matrix[L, K] guide_frame;
  vector[K] guide_information;
  matrix[n, m] guide_rates, guide_count_variance;
}
transformed data {
  real shape = (L - 3) / 2.0;  // of each smoothing parameter, given its column of the frame
  vector[K] typical_smoothing = 2 * shape ./ (square(guide_frame)' * penalty + roughness_floor);
  matrix[L, K] frame_information = rep_matrix(guide_information', L);
  matrix[L, K] pull = guide_frame .* frame_information;
  matrix[K, K] least_stiffness = rep_matrix(fmax(guide_information, 8 * L)', K);
  matrix[K, K] diagonal_twice = identity_matrix(K) + 1;
  vector[m] mean_rates = guide_rates' * rep_vector(1.0 / n, n);
  real n_observed = sum(observed);

  // The pairs of factors j <= k, and where each j's pairs begin.
  int n_pairs = (K * (K + 1)) %/% 2;
  array[n_pairs] int first, second;
  array[K + 1] int pivots = rep_array(1, K + 1);
  matrix[K, n_pairs] to_pivots = rep_matrix(0, K, n_pairs);
  for (j in 1:K) {
    pivots[j + 1] = pivots[j] + K - j + 1;
    to_pivots[j, pivots[j]] = 1;
    for (k in j:K) {
      first[pivots[j] + k - j] = j;
      second[pivots[j] + k - j] = k;
    }
  }

  // An order's log prior is a sum of K entries of two tables: one for its ends, one for its steps.
  array[n_orders * K] int entries;
  array[n_orders + 1] int starts = linspaced_int_array(n_orders + 1, 1, n_orders * K + 1);
  vector[n_orders * K] ones = rep_vector(1, n_orders * K);
  for (i in 1:n_orders) {
    array[K] int used;
    used[1] = (orders[i, 1] - 1) * K + orders[i, K];
    for (k in 2:K) used[k] = K * K + (orders[i, k - 1] - 1) * K + orders[i, k];
    entries[starts[i]:starts[i + 1] - 1] = sort_asc(used);
  }
  vector[4096] nodes = linspaced_vector(4096, -40, 40);
  matrix[4096, 4] of_first = with_cubics(nodes, shape_table(nodes, 1, shrinkage_shape, shrinkage_rate));
  matrix[4096, 4] of_rest = with_cubics(nodes, shape_table(nodes, K - 1, shrinkage_shape, shrinkage_rate));
}
parameters {
  vector[2] ridge;
  vector[K] smoothing;
  matrix[L, K] frame;
  real<lower=nu_min, upper=nu_max> nu;
  vector<lower=0, upper=1>[K] unit_phi;
  array[2, K] real log_scales;
  vector[K] means;
  matrix[K, n] seasons;
  matrix[n, m] cells;
}
transformed parameters {
  // Along and across the ridge on which 1/r + sigma_eps^2 is constant.
  real excess = exp(ridge[1]) * inv_logit(ridge[2]);
  real sigma_eps = sqrt(exp(ridge[1]) * inv_logit(-ridge[2]));
  real r = inv(excess + inv(dispersion_max));
  jacobian += log(square(r) * excess * sigma_eps);

  vector[K] phi = 2 * unit_phi - 1;
  vector[K] sigma_mu = exp(to_vector(log_scales[1]));
  vector[K] sigma_eta = exp(to_vector(log_scales[2]));
  vector[K] lambda = typical_smoothing .* exp(smoothing / sqrt(shape));

  // The orthonormal frame is the polar factor of a matrix, whose other factor is kept near weights.
  matrix[L, K] psi;
  {
    matrix[L, K] precision = frame_information + penalty * lambda';
    vector[K] weights = sqrt(lambda .* guide_information);
    matrix[L, K] weighted = diag_post_multiply((pull + frame .* sqrt(precision)) ./ precision, weights);
    matrix[K, K] gram = crossprod(weighted);
    matrix[K, K] vectors = eigenvectors_sym(gram);
    vector[K] stretch = sqrt(eigenvalues_sym(gram));
    psi = weighted * (diag_post_multiply(vectors, inv(stretch)) * vectors');
    jacobian += L * sum(log(weights)) - sum(log(precision)) / 2 - (L - K - 1) * sum(log(stretch))
                - sum(log(stretch[first] + stretch[second]));

    matrix[K, K] stiffness = diag_post_multiply(least_stiffness + 2 * shape * inv(lambda) * lambda',
                                                inv_square(weights));
    matrix[K, K] tightness = (stiffness + stiffness') ./ diagonal_twice;
    matrix[K, K] deviation = diag_post_multiply(vectors, stretch) * vectors' - diag_matrix(weights);
    jacobian += sum(diagonal_twice .* (log(tightness) - tightness .* square(deviation))) / 4;
  }

  // mu and each season's beta are standardised by their approximate conditionals.
  vector[K] mu;
  matrix[n, K] beta;
  {
    matrix[m, K] basis = splines * psi;
    matrix[n, m] cell_weights
      = observed ./ (guide_count_variance + rep_matrix(inv(r) + square(sigma_eps), n, m));
    vector[K] stationary = (1 - square(phi)) ./ square(sigma_eta);
    vector[K] from_paths = stationary + (n - 1) * square((1 - phi) ./ sigma_eta);
    real total_weight = sum(cell_weights);
    vector[K] information = inv(inv(from_paths) + m / total_weight);
    vector[K] precision = information + inv_square(sigma_mu);
    mu = (basis' * mean_rates) .* information ./ precision + means .* inv_sqrt(precision);
    jacobian += -sum(log(precision)) / 2;

    // Gaussian elimination, for all the seasons at once. A row of Q is one season's precision.
    matrix[n, n_pairs] Q = cell_weights * (basis[:, first] .* basis[:, second])
                           + rep_matrix(stationary' * to_pivots, n);
    matrix[n, K] linear = (cell_weights .* guide_rates) * basis + rep_matrix((stationary .* mu)', n);
    matrix[n, n_pairs] gains;
    for (j in 1:K) {
      vector[n] variance = inv(Q[:, pivots[j]]);
      beta[:, j] = linear[:, j] .* variance + seasons[j]' .* sqrt(variance);
      jacobian += sum(log(variance)) / 2;
      for (k in j + 1:K) {
        int pair = pivots[j] + k - j;
        vector[n] gain = Q[:, pair] .* variance;
        Q[:, pivots[k]:pivots[k + 1] - 1] -= diag_pre_multiply(gain, Q[:, pair:pivots[j + 1] - 1]);
        linear[:, k] -= gain .* linear[:, j];
        gains[:, pair] = gain;
      }
    }
    for (back in 1:K - 1) {
      int j = K - back;
      beta[:, j] -= rows_dot_product(gains[:, pivots[j] + 1:pivots[j + 1] - 1], beta[:, j + 1:K]);
    }
  }
}
model {
  r ~ cauchy(0, dispersion_scale);
  sigma_eps ~ cauchy(0, noise_scale);
  unit_phi ~ beta(phi_a, phi_b);
  target += shape * sum(log(lambda)) - (penalty' * square(psi) + roughness_floor) * lambda / 2;

  // The two multiplicative gamma priors, summed over the orders of the factors: see orders.py.
  array[2 * K * K] real tables = rep_array(0.0, 2 * K * K);
  for (process in 1:2) {
    for (j in 1:K) {
      real log_precision = -2 * log_scales[process, j];
      real as_first = interpolate(log_precision, nodes, of_first) - exp(log_precision);
      for (k in 1:K) {
        real log_ratio = -2 * log_scales[process, k] - log_precision;
        tables[(j - 1) * K + k] += as_first + interpolate(log_ratio, nodes, of_rest);
        tables[(K + j - 1) * K + k] -= exp(log_ratio);
      }
    }
  }
  target += log_sum_exp(csr_matrix_times_vector(n_orders, 2 * K * K, ones, entries, starts, to_vector(tables)));

  // A stationary autoregression with t innovations, whose mixing scales are integrated out.
  mu ~ normal(0, sigma_mu);
  vector[K] first_share = sqrt(1 - square(phi));
  matrix[n, K] path = diag_post_multiply(beta - rep_matrix(mu', n), inv(sigma_eta));
  // A copy of path would share its values under --O1, so the first season is kept apart.
  row_vector[K] initial = path[1] .* first_share';
  matrix[n - 1, K] innovations = path[2:n] - diag_post_multiply(path[1:n - 1], phi);
  real spread = sum(log(1 + square(initial) * inv(nu))) + sum(log(1 + square(innovations) * inv(nu)));
  target += n * K * (lgamma((nu + 1) / 2) - lgamma(nu / 2) - log(nu) / 2) - (nu + 1) / 2 * spread
            + sum(log(first_share)) - n * sum(log(sigma_eta));

  // Each cell's noise is centred where its count is informative, and non-centred where not.
  matrix[n, m] curves = beta * (splines * psi)';
  matrix[n, m] shrinkage
    = square(sigma_eps) * (observed ./ (guide_count_variance + rep_matrix(inv(r) + square(sigma_eps), n, m)));
  matrix[n, m] kept = 1 - shrinkage;
  matrix[n, m] noise = shrinkage .* (guide_rates - curves) + sigma_eps * (sqrt(kept) .* cells);
  target += sum(log(kept)) / 2 - sum(square(noise)) / (2 * square(sigma_eps));

  // neg_binomial_2_log would take a log-gamma and a digamma for each cell, not each distinct count.
  matrix[n, m] theta = log_offset + curves + noise;
  matrix[n, m] log_total = log(r + exp(theta));
  target += sum(counts .* (theta - log_total)) - r * sum(observed .* log_total)
            + repeats' * lgamma(distinct_counts + r) + n_observed * (r * log(r) - lgamma(r));
}
generated quantities {
  vector[n_targets] log_mean = log_offset[n, targets]' + splines[targets] * (psi * beta[n]');
}
