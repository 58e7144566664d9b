function [t, x, u] = run_exported(file)
% RUN_EXPORTED  Run the held closed loop in a .mat file from `consensus-gym export`.
%   [t, x, u] = run_exported('controller.mat') gives the sampling instants, the agents' states
%   (steps + 1 by N by n) and their inputs (steps by N by p). It runs in MATLAB and GNU Octave.
c = load(file);
assert(c.format == 1, 'This script reads format 1, and the file has format %d.', c.format);
assert(isfield(c, 'episode'), 'The file holds no episode. Its notes say why.');
assert(strcmp(c.control, 'direct'), 'This script runs a held input alone: control ''direct''.');
[N, n] = size(c.episode.states);
X = [c.episode.states; zeros(1, n)];  % A row for each agent, then the leader's.
if isfield(c.episode, 'leader'), X(end, :) = c.episode.leader'; end
t = (0:c.episode.steps)' * c.dt;
x = zeros(numel(t), N, n);
u = zeros(numel(t) - 1, N, size(c.B, 2));
x(1, :, :) = X(1:N, :);
memory = [];
for k = 1:c.episode.steps
    links = c.graphs{mod(floor((k - 1) / c.dwell_steps), numel(c.graphs)) + 1};
    a = sparse(links(:, 1) + 1, links(:, 2) + 1, links(:, 3), N, N + 1);
    Z = X - [c.offsets; zeros(1, n)];
    H = full(sum(a, 2));
    s = H .* Z(1:N, :) - a * Z;
    if ~isfield(c, 'held')
        action = zeros(N, size(c.B, 2));
    elseif strcmp(c.held.kind, 'network')
        [action, memory] = network(c.held, s, X(1:N, :), H, memory, size(c.B, 2));
    else
        [U, memory] = protocol(c.held, s, lengths(X(1:N, :)), H, memory, c.dt);
        action = U ./ c.action_limit';
    end
    U = clip(action, 1) .* c.action_limit';
    if isfield(c, 'input_limit'), U = clip(U, c.input_limit'); end
    [~, path] = ode45(@(time, y) rates(c, time, reshape(y, N + 1, n), U), t(k:k + 1), X(:), ...
                      odeset('RelTol', 1e-9, 'AbsTol', 1e-10));
    X = reshape(path(end, :), N + 1, n);
    x(k + 1, :, :) = X(1:N, :);
    u(k, :, :) = U;
end
end

function [U, gains] = protocol(law, s, r, H, gains, dt)
w = s * law.K';
y = lengths(w);
if strcmp(law.kind, 'adaptive')
    if isempty(gains)
        gains = [law.d0, 0 * r];
        if isfield(law, 'e0'), gains(:, 2) = law.e0; end
    end
    advance = @(value, drive, speed, leak) value - (drive ./ leak - value) .* expm1(-speed .* leak * dt);
    gains(:, 1) = advance(gains(:, 1), y .^ 2 + y, law.tau, law.phi);
    if isfield(law, 'e0'), gains(:, 2) = advance(gains(:, 2), y .* r, law.epsilon, law.psi); end
    R = gains(:, 1) + gains(:, 2) .* r;
    k = gains(:, 1) + push(law, R, R, y);
elseif strcmp(law.layer, 'absent')
    k = law.c ./ law.g_low;
else
    rho = law.d + law.e .* r;
    k = (law.c + push(law, rho + law.c2, rho + law.gamma, y)) ./ law.g_low;
end
U = w .* k ./ (1 + dt * law.loop_norm * H .* law.g_high .* k);
end

function v = push(law, R, edge, y)
switch law.layer
    case 'continuous', v = R .^ 2 ./ max(R .* y, law.kappa);
    case 'printed', outside = edge .* y > law.kappa; v = R ./ (outside .* y + ~outside * law.kappa);
    case 'none', v = R ./ (y + (y == 0));
end
end

function [action, past] = network(net, s, x, H, past, p)
signed = s ./ (H + (H == 0));
if strcmp(net.observation, 'full'), signed = [signed, x]; end
signed = signed ./ net.scale';
extent = (net.high - net.low)';
levels = min(max([log1p(lengths(x)), H], net.low'), net.high');
levels = (2 * levels - net.low' - net.high') ./ (extent + (extent == 0));
if isempty(past)
    past = repmat(struct('heard', 0 * H, 'signed', 0 * signed, 'action', zeros(numel(H), p), ...
                         'degree', 0 * H), size(net.history));
end
inputs = [compress(signed), levels];
for j = 1:numel(past)
    first = H > 0 & ~past(j).heard;
    past(j).signed(first, :) = signed(first, :);
    change = signed - past(j).signed;
    inputs = [inputs, compress(change), past(j).action, past(j).degree]; %#ok<AGROW>
    past(j).heard = past(j).heard | first;
    past(j).signed = past(j).signed + (H > 0) .* change / net.history(j);
    past(j).degree = past(j).degree + (levels(:, 2) - past(j).degree) / net.history(j);
end
mirrored = inputs' .* net.mirror;
inputs = inputs';  % A column for each agent; or if centralised, one for them all.
if ~net.shared, inputs = inputs(:); mirrored = mirrored(:); end
latent = hidden(net, inputs);
if net.odd, latent = (latent - hidden(net, mirrored)) / 2; end
action = reshape(net.weights{end} * latent + net.biases{end}, p, [])';
if strcmp(net.output, 'tanh'), action = tanh(action); else, action = clip(action, 1); end
for j = 1:numel(past)
    past(j).action = past(j).action + (action - past(j).action) / net.history(j);
end
end

function values = hidden(net, inputs)
values = inputs;
for j = 1:numel(net.weights) - 1, values = tanh(net.weights{j} * values + net.biases{j}); end
values = [values; inputs];
end

function dy = rates(c, time, X, U)
e = c.episode;
x = X(1:end - 1, :);
f = total(e.uncertainty, x, time, size(U, 2));
omega = total(e.disturbance, x, time, size(x, 2));
drive = [e.input_gain .* U + f; total(e.leader_input, X(end, :), time, size(U, 2))];
if isfield(e, 'extra_A'), omega = omega + each(e.extra_A, x) + each(e.extra_B, drive(1:end - 1, :)); end
dX = X * c.A' + drive * c.B' + [omega; 0 * X(end, :)];
dy = dX(:);
end

function value = total(terms, x, time, width)
value = zeros(size(x, 1), width);
for j = 1:numel(terms)
    term = terms{j};
    switch term.kind
        case 'linear', part = each(term.gain, x);
        case 'saturation', part = each(term.gain, clip(x, 1));
        case 'deadzone', part = each(term.gain, x - clip(x, 1));
        case 'constant', part = term.amplitude;
        case 'sine', part = term.amplitude .* sin(term.frequency * time + term.phase);
        case 'pulse'
            since = time - term.start;
            part = term.amplitude .* (since >= 0 & mod(since, term.period) < term.width);
    end
    value = value + part;
end
end

function y = each(M, x)  % Row i is agent i's own matrix times its x.
y = sum(M .* permute(x, [1 3 2]), 3);
end

function y = compress(x)
r = lengths(x) + 1e-30;
y = x .* asinh(r) ./ r;
end

function r = lengths(x)
r = sqrt(sum(x .^ 2, 2));
end

function y = clip(x, limit)
y = min(max(x, -limit), limit);
end
