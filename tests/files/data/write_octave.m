entries = @(shape, rate) reshape(exp(1i * rate * (1:prod(shape)) .^ 2) .* (1 + mod(1:prod(shape), 3)) / 2, shape);
G = entries([6 4 5], 0.3);
H_t = entries([1 6 5], 0.7);
H_r = entries([2 6 5], 1.1);
H_d = entries([3 4 5], 1.3);
weights = [3 2 1];
power = 2;
noise_power = 0.5;
names = {'G', 'H_t', 'H_r', 'H_d', 'weights', 'power', 'noise_power'};
save('-v7', 'octave_v7.mat', names{:});
save('-v6', 'octave_v6.mat', names{:});

sim = struct('g', single(G), 'Ht', single(H_t), 'h_r', single(H_r), 'HD', single(H_d), ...
             'Weights', weights', 'Power', int32(power), 'noisePower', noise_power, 'title', 'a test');
notes = {'unrelated', 1};
mask = sparse(eye(3));
save('-v7', 'octave_struct.mat', 'sim', 'notes', 'mask');

G = G(:, 1, 1);
H_t = [];
H_r = H_r(:, :, 1);
save('-v7', 'octave_one_antenna.mat', 'G', 'H_t', 'H_r');
save_header_format_string('# Created by Octave');
save('-text', 'octave_text.mat', 'G');
