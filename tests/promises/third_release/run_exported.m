function [t, x, u] = run_exported(file)
% RUN_EXPORTED  Run the sampled closed loop in a .mat file from `consensus-gym export`.
%   [t, x, u] = run_exported('controller.mat') gives the sampling instants, the agents' states
%   (steps + 1 by N by n) and their inputs (steps by N by p). It runs in MATLAB and GNU Octave.
c = read_export(file);
[N, n] = size(c.episode.states);
X = [c.episode.states; zeros(1, n)];  % A row for each agent, then the leader's.
if isfield(c.episode, 'leader'), X(end, :) = c.episode.leader'; end
t = (0:c.episode.steps)' * c.dt;
x = zeros(numel(t), N, n);
u = zeros(numel(t) - 1, N, size(c.B, 2));
x(1, :, :) = X(1:N, :);
sent = cell(c.episode.steps, 1);
[memory, radio, stamped_radio, guard] = deal([]);
[U, V] = deal(zeros(N, size(c.B, 2)));  % The applied inputs, and those before a shield.
for k = 1:c.episode.steps
    sent{k} = X - [c.offsets; zeros(1, n)];
    [s, H, radio] = listen(c, k, sent, c.links.stamped, radio);
    [same_age, ~, stamped_radio] = listen(c, k, sent, true, stamped_radio);
    if isfield(c, 'shield'), [b, guard] = sampled(c.shield, same_age, X(1:N, :), U, guard); end
    switch c.held.kind
        case 'none', V = 0 * V;
        case 'sampled', [V, memory] = sampled(c.held, same_age, X(1:N, :), V, memory);
        case 'network'
            [action, memory] = network(c.held, s, X(1:N, :), H, memory, size(c.B, 2));
            V = action .* c.action_limit';
        case {'static', 'adaptive'}
            [V, memory] = protocol(c.held, s, lengths(X(1:N, :)), H, memory, c.dt);
        otherwise, error('This script does not know the held kind ''%s''.', c.held.kind);
    end
    U = clip(V, min(c.action_limit, c.input_limit)');
    if isfield(c, 'shield'), [U, guard] = shield(c.shield, U, b, guard, c.dt); end
    [~, course] = ode45(@(time, y) rates(c, time, reshape(y, N + 1, n), U), t(k:k + 1), X(:), ...
                        odeset('RelTol', 1e-9, 'AbsTol', 1e-10));
    X = reshape(course(end, :), N + 1, n);
    x(k + 1, :, :) = X(1:N, :);
    u(k, :, :) = U;
end
end

function c = read_export(file)  % With a default for each key that may be left out.
c = load(file);
if isfield(c, 'format'), c.format_version = c.format; end  % Its name in format 1.
assert(isfield(c, 'format_version') && isfield(c, 'dt'), 'The file holds no exported controller.');
assert(c.format_version <= 2, 'This script reads formats 1 and 2, and the file has format %d.', ...
       c.format_version);
assert(isfield(c, 'episode'), 'The file holds no episode. Its notes say why.');
if isfield(c, 'continuous')
    error(['The file''s ''%s'' law acts in continuous time, and this script samples. ' ...
           'Export with the control ''direct'' or ''shielded-sampled''.'], c.continuous.kind);
end
if isfield(c, 'shield') && ~strcmp(c.shield.kind, 'sampled')
    error('This script does not know the shield''s kind ''%s''.', c.shield.kind);
end
if ~isfield(c, 'held'), c.held.kind = 'none'; end
if ~isfield(c, 'input_limit'), c.input_limit = Inf; end
if ~isfield(c, 'links'), c.links = struct('delay_steps', 0, 'stamped', false, 'keep', false); end
end

function [s, H, radio] = listen(c, k, sent, stamped, radio)
% s_i and H_ii in step k. `radio` holds the last difference that arrived on each link.
graph_now = c.graphs{mod(floor((k - 1) / c.dwell_steps), numel(c.graphs)) + 1};
[hearer, speaker, weight] = deal(graph_now(:, 1) + 1, graph_now(:, 2) + 1, graph_now(:, 3));
late = sent{max(k - c.links.delay_steps, 1)};
if stamped, mine = late; else, mine = sent{k}; end
gaps = mine(hearer, :) - late(speaker, :);
if isfield(c.episode, 'arrived')
    [~, link] = ismember(graph_now(:, 1:2), c.episode.links, 'rows');
    if isempty(radio) || ~c.links.keep
        radio.gaps = zeros(size(c.episode.links, 1), size(gaps, 2));
        radio.known = false(size(c.episode.links, 1), 1);
    end
    gaps = gaps - reshape(c.episode.noise(k, link, :), size(gaps));
    arrived = c.episode.arrived(k, link)' > 0;
    radio.gaps(link(arrived), :) = gaps(arrived, :);
    radio.known(link(arrived)) = true;
    gaps = radio.gaps(link, :);
    weight = weight .* radio.known(link);
end
a = sparse(hearer, (1:numel(hearer))', weight, size(late, 1) - 1, numel(hearer));
s = full(a * gaps);
H = full(sum(a, 2));
end

function [b, own] = sampled(law, s, x, last_input, own)
y = x - law.offsets;
if isempty(own)
    felt = 0 * last_input;
    own.reserve = law.reserve + 0 * y(:, 1);
else
    felt = (y - own.y * law.Phi' - last_input * law.G') * law.L';
end
own.y = y;
b = clip(s * law.gain' - law.cancel * felt, law.limit');
end

function [U, own] = shield(law, v, b, own, dt)
wish = lengths(v - b);
granted = min(wish, law.band + own.reserve / dt);
U = b + (v - b) .* granted ./ (wish + (wish == 0));
own.reserve = law.fade * max(own.reserve - dt * max(granted - law.band, 0), 0);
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
    otherwise, error('This script does not know the layer ''%s''.', law.layer);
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
        otherwise, error('This script does not know the term ''%s''.', term.kind);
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
