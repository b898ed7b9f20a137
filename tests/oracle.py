"""Section 5 of "Automated Inference of Atomic Sets for Safe Concurrent Execution", word for word.

It is slow on purpose: every name and every case is the paper's. Values are object numbers, with
None for the paper's bottom.
"""

from collections import defaultdict

ROOT = "root"
NO_ACCESS = ("none", "indirect", None, None)


def frame(gamma, method, arguments):
    ne = {(ROOT, name, value) for name, value in arguments if value is not None}
    return method, gamma, ne, {}


def record_read(fae, last, location):
    s, _, alpha, omega = fae.get(location, NO_ACCESS)
    if s == "none":
        fae[location] = ("read", "direct", last[location], last[location])
    else:
        fae[location] = (s, "direct", alpha, omega)


def record_write(fae, last, location, gamma):
    s, _, alpha, omega = fae.get(location, NO_ACCESS)
    if s == "none":
        fae[location] = ("written", "direct", last[location], gamma)
    elif last[location] == omega:
        fae[location] = ("written", "direct", alpha, gamma)


def merge_entry(callee, caller):
    s1, _, alpha1, omega1 = callee
    s2, d2, alpha2, omega2 = caller
    if s2 == "none":
        return s1, "indirect", alpha1, omega1
    if s1 == "written" and alpha1 <= omega2:
        return "written", d2, alpha2, omega1
    return caller


def intl(entry, last_write, epsilon):
    s, d, alpha, omega = entry
    if s == "read" and last_write < epsilon:
        return "atomic", d
    if s == "written" and alpha < epsilon and last_write == omega:
        return "atomic", d
    return "interleaved", d


def access_paths_to(target, ne, node=ROOT, visited=()):
    if node == target:
        yield ()
        return
    for source, label, successor in ne:
        if source == node and successor not in visited:
            for rest in access_paths_to(target, ne, successor, (*visited, successor)):
                yield label, *rest


def join(first, second):
    both = (*first, *second)
    return (
        "interleaved" if "interleaved" in both else "atomic",
        "direct" if "direct" in both else "indirect",
    )


def observe(trace):
    """The final `obs`, from a method and an access path to its status."""
    stacks, last, obs = defaultdict(list), defaultdict(int), {}
    # The paper's clock starts at 0, where an untouched field would tie with the first scope.
    for gamma, (thread, event, *operands) in enumerate(trace, start=1):
        stack = stacks[thread]
        if event == "enter":
            stack.append(frame(gamma, *operands))
        elif event == "exit":
            method, epsilon, ne, fae = stack.pop()
            for (o, f), entry in fae.items():
                status = intl(entry, last[o, f], epsilon)
                for path in access_paths_to(o, ne):
                    key = method, (*path, f)
                    obs[key] = join(obs.get(key, status), status)
                if stack:
                    outer = stack[-1][3]
                    outer[o, f] = merge_entry(entry, outer.get((o, f), NO_ACCESS))
        else:
            o, f, v = operands
            _, _, ne, fae = stack[-1]
            if v is not None:
                ne.add((o, f, v))
            if event == "get":
                record_read(fae, last, (o, f))
            else:
                record_write(fae, last, (o, f), gamma)
                last[o, f] = gamma
    return obs
