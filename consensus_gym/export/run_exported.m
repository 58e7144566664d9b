function [t, x, u, sent, estimates] = run_exported(file)
% RUN_EXPORTED  Run the sampled closed loop in a .mat file from `consensus-gym export`.
%   [t, x, u] = run_exported('controller.mat') gives the sampling instants, the agents' states
%   (steps + 1 by N by n) and their inputs (steps by N by p). It runs in MATLAB and GNU Octave.
%   [t, x, u, sent, estimates] = run_exported(...) adds who sent in each step (steps by N, and then
%   a column for the leader if there is one), and what the agents took for their states (like x).
c = read_export(file);
[N, n] = size(c.episode.states);
p = size(c.B, 2);
steps = c.episode.steps;
X = [c.episode.states; zeros(1, n)];  % A row for each agent, then the leader's.
if isfield(c.episode, 'leader'), X(end, :) = c.episode.leader'; end
t = (0:steps)' * c.dt;
x = zeros(steps + 1, N, n);
u = zeros(steps, N, p);
sent = false(steps, N + isfield(c.episode, 'leader'));
estimates = x;
x(1, :, :) = X(1:N, :);

posted = cell(steps, 1);  % What the nodes put on the air in each step.
[known, radio, memory] = deal([]);
U = zeros(N, p);  % The applied inputs.
V = zeros(N, p);  % Those before a shield.
s = zeros(N, n);
scale = ones(N, 1);  % The share of its threshold that each agent chose.
if isfield(c, 'shield'), reserve = c.shield.reserve * ones(N, 1); end
for k = 1:steps
    known = sense(c, k, X, U, known);
    posted{k} = send(c, k, known, posted{max(k - 1, 1)}, s, scale);
    [heard, radio] = listen(c, k, posted, radio);
    s = heard.s;
    switch c.held.kind
        case 'none', V = zeros(N, p);
        case 'sampled'
            memory = proposers_force(c, known, V, memory);
            V = sampled(c.held, heard, memory.force);
        case 'network'
            [action, memory] = network(c.held, s, known.x, heard.H, memory, p);
            V = action(:, 1:p) .* c.action_limit';
            if c.chosen, scale = (1 + action(:, end)) / 2; end
        case {'static', 'adaptive'}
            [V, memory] = protocol(c.held, s, lengths(known.x), heard.H, memory, c.dt);
        otherwise, error('This script does not know the held kind ''%s''.', c.held.kind);
    end
    U = clip(V, min(c.action_limit, c.input_limit)');
    if isfield(c, 'shield')
        [U, reserve] = shield(c.shield, U, sampled(c.shield, heard, known.force), reserve, c.dt);
    end
    [~, course] = ode45(@(time, y) rates(c, time, reshape(y, N + 1, n), U), t(k:k + 1), X(:), ...
                        odeset('RelTol', 1e-9, 'AbsTol', 1e-10));
    X = reshape(course(end, :), N + 1, n);
    x(k + 1, :, :) = X(1:N, :);
    u(k, :, :) = U;
    sent(k, :) = posted{k}.sends(1:size(sent, 2));
    estimates(k, :, :) = known.x;
end
known = sense(c, steps + 1, X, U, known);
estimates(end, :, :) = known.x;
end

function c = read_export(file)  % With a default for each key that may be left out.
c = load(file);
if isfield(c, 'format'), c.format_version = c.format; end  % Its name in the first files.
assert(isfield(c, 'format_version') && isfield(c, 'dt'), 'The file holds no exported controller.');
assert(c.format_version <= 3, 'This script reads formats 1 to 3, and the file has format %d.', ...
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
c.chosen = isfield(c, 'messages') && c.messages.chosen;

% The sampled law that has the last word on the input, if there is one.
if strcmp(c.held.kind, 'sampled'), c.law = c.held; end
if isfield(c, 'shield'), c.law = c.shield; end
c.follows = isfield(c, 'law') && isfield(c.law, 'follow') && c.law.follow > 0;

% Every link that there ever is, in the order of the episode's draws, and its weight in each graph.
listed = vertcat(c.graphs{:});
pairs = unique(listed(:, 1:2), 'rows');
c.hearer = pairs(:, 1) + 1;
c.speaker = pairs(:, 2) + 1;
c.weights = zeros(size(pairs, 1), numel(c.graphs));
for g = 1:numel(c.graphs)
    [~, link] = ismember(c.graphs{g}(:, 1:2), pairs, 'rows');
    c.weights(link, g) = c.graphs{g}(:, 3);
end
end

function known = sense(c, k, X, U, last)
% What each agent takes for its state x and its force, and each node's push in the last step.
x = X(1:end - 1, :);
if isfield(c, 'sensors')
    y = x * c.sensors.C' + reshape(c.episode.reading_errors(k, :, :), size(x, 1), []);
    known = estimate(c.sensors, y, U, last);
elseif isfield(c, 'law')
    known = feel(c.law, x, U, last);
else
    known.x = x;
end
known.leader = X(end, :);
known.push = zeros(size(X, 1), size(U, 2));
if c.follows && k > 1
    known.push = [U + known.force; (known.leader - last.leader * c.law.Phi') * c.law.L'];
end
end

function known = estimate(sensors, y, U, last)
n = size(sensors.C, 2);
if isempty(last)
    z = [sensors.middle + (y - sensors.middle * sensors.C') * sensors.inverse', 0 * U];
else
    z = [last.x, last.force] * sensors.transition' + U * sensors.drive';
    z = clip(z + (y - z(:, 1:n) * sensors.C') * sensors.gain', 1e30);  % Even if it is unstable.
end
known.x = z(:, 1:n);
known.force = z(:, n + 1:end);
end

function known = feel(law, x, U, last)  % The force that explains the last step.
known.x = x;
known.force = 0 * U;
if ~isempty(last)
    known.force = (x - law.offsets - (last.x - law.offsets) * law.Phi' - U * law.G') * law.L';
end
end

function own = proposers_force(c, known, V, last)
% Behind a shield, a protocol with numbers of its own is a policy, which takes V for its input.
own = known;
if ~isfield(c, 'shield') || isempty(last), return; end
if ~isfield(c, 'sensors')
    own = feel(c.held, known.x, V, last);
elseif isfield(c.held, 'as_policy')  % It sees only how the estimator corrected the state.
    n = size(known.x, 2);
    L = c.sensors.gain(n + 1:end, :) * pinv(c.sensors.gain(1:n, :));
    own.force = last.force + (known.x - last.x * c.held.Phi' - (V + last.force) * c.held.G') * L';
end
end

function post = send(c, k, known, last, s, scale)
% Who sends in step k, and the state x and the push with which each node's hearers then picture it.
post.x = [known.x; known.leader];
post.push = known.push;
post.sends = true(size(post.x, 1), 1);
if ~isfield(c, 'messages') || k == 1, return; end
rule = c.messages;
picture = last.x * rule.carry';
drift = lengths([post.x - picture, post.push - last.push]);
allowed = rule.threshold + rule.fading * exp(-rule.rate * (k - 1) * c.dt) ...
          + rule.relative * [lengths(s); 0];
post.sends = drift > [scale; 1] .* allowed;
arrival = k + c.links.delay_steps;
comes_up = weights_in(c, arrival) > 0 & weights_in(c, arrival - 1) == 0;
post.sends(c.speaker(comes_up)) = true;
post.x(~post.sends, :) = picture(~post.sends, :);
post.push(~post.sends, :) = last.push(~post.sends, :);
end

function [heard, radio] = listen(c, k, posted, radio)
% What step k brings: s_i, the same from states of one age, H_ii, and the neighbours' mean push.
% For each link, `radio` keeps the last message and the hearer's own states that go with it.
late = posted{max(k - c.links.delay_steps, 1)};
weight = weights_in(c, k);
arrives = weight > 0 & late.sends(c.speaker);
message = late.x(c.speaker, :);
push = late.push(c.speaker, :);
if isfield(c.episode, 'arrived')
    arrives = arrives & c.episode.arrived(k, :)' > 0;
    message = message + reshape(c.episode.noise(k, :, :), size(message));
end
if isfield(c.episode, 'push_noise')
    push = push + reshape(c.episode.push_noise(k, :, :), size(push));
end
if k == 1
    radio = struct('known', false(size(weight)), 'message', 0 * message, 'push', 0 * push, ...
                   'own', 0 * message, 'own_then', 0 * message);
end

if isfield(c, 'messages')
    if k - 1 > c.links.delay_steps, radio.message = radio.message * c.messages.carry'; end
    radio.own_then = late.x(c.hearer, :);
    radio.own = radio.own_then;
else
    radio.known = radio.known & c.links.keep;
    if c.links.stamped, mine = late.x; else, mine = posted{k}.x; end
    radio.own(arrives, :) = mine(c.hearer(arrives), :);
    radio.own_then(arrives, :) = late.x(c.hearer(arrives), :);
end
radio.known(arrives) = true;
radio.message(arrives, :) = message(arrives, :);
radio.push(arrives, :) = push(arrives, :);

places = [c.offsets; zeros(1, size(message, 2))];
wanted = radio.message + places(c.hearer, :) - places(c.speaker, :);
a = by_hearer(c, weight .* radio.known);
heard.s = full(a * (radio.own - wanted));
heard.same_age = full(a * (radio.own_then - wanted));
heard.H = full(sum(a, 2));
ever = by_hearer(c, max(c.weights, [], 2));
degree = full(sum(ever, 2));
heard.push = full(ever * radio.push) ./ (degree + (degree == 0));
end

function weight = weights_in(c, k)  % Of each link in step k; 0 while it is down.
weight = c.weights(:, mod(floor((k - 1) / c.dwell_steps), size(c.weights, 2)) + 1);
end

function a = by_hearer(c, weight)  % Row i sums over the links on which agent i hears.
a = sparse(c.hearer, (1:numel(weight))', weight, size(c.offsets, 1), numel(weight));
end

function b = sampled(law, heard, force)
b = heard.same_age * law.gain' - law.cancel * force;
if isfield(law, 'follow'), b = b + law.follow * heard.push; end
b = clip(b, law.limit');
end

function [U, reserve] = shield(law, v, b, reserve, dt)
wish = lengths(v - b);
granted = min(wish, law.band + reserve / dt);
U = b + (v - b) .* granted ./ (wish + (wish == 0));
reserve = law.fade * max(reserve - dt * max(granted - law.band, 0), 0);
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
    k = gains(:, 1) + robust_gain(law, R, R, y);
elseif strcmp(law.layer, 'absent')
    k = law.c ./ law.g_low;
else
    rho = law.d + law.e .* r;
    k = (law.c + robust_gain(law, rho + law.c2, rho + law.gamma, y)) ./ law.g_low;
end
U = w .* k ./ (1 + dt * law.loop_norm * H .* law.g_high .* k);
end

function v = robust_gain(law, R, edge, y)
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
output = net.weights{end} * hidden(net, inputs);
if net.odd
    parity = -1;  % An input changes its sign in the mirror image, and a threshold does not.
    if isfield(net, 'parity'), parity = net.parity; end
    output = (output + parity .* (net.weights{end} * hidden(net, mirrored))) / 2;
end
action = reshape(output + net.biases{end}, [], numel(H))';
if strcmp(net.output, 'tanh'), action = tanh(action); else, action = clip(action, 1); end
for j = 1:numel(past)
    past(j).action = past(j).action + (action(:, 1:p) - past(j).action) / net.history(j);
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
