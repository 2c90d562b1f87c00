rounds = ceiling(value getenv "CLIENT_SCALE" / 2)
total = 0
for round from 1 to rounds do (
    R := ZZ/32003[vars(0..4)];
    x := gens R;
    -- Sums of products of neighbouring variables, as in the cyclic roots problem.
    I := ideal apply(2..4, n -> sum(5, i -> (i + round) * product(n, j -> x#((i + j) % 5))));
    shapes := tally apply(partitions 16, p -> #(toList conjugate p));
    total = (31 * total + degree I + numColumns gens gb I + sum values betti res I
        + sum(pairs shapes, (size, count) -> size * count)) % 1000000007;
    )
print("rounds " | toString rounds | " checksum " | toString total)
