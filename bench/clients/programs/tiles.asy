int rounds;
usersetting();

struct Tile {
  pair a, b, c;
  string name;
  void operator init(pair a, pair b, pair c, string name) {
    this.a = a; this.b = b; this.c = c; this.name = name;
  }
  path outline() { return a--b--c--cycle; }
}

Tile[] subdivide(Tile[] tiles) {
  Tile[] parts;
  for (Tile t : tiles) {
    pair cut = interp(t.a, t.b, 0.382);
    parts.push(Tile(t.c, t.a, cut, t.name + "l"));
    parts.push(Tile(t.b, t.c, cut, t.name + "r"));
  }
  return parts;
}

real total = 0;
for (int round = 0; round < rounds; ++round) {
  Tile[] tiles = {Tile((0, 0), (100 + round, 0), (30, 80), "t")};
  for (int depth = 0; depth < 10; ++depth)
    tiles = subdivide(tiles);
  for (Tile t : tiles) {
    path p = rotate(round) * t.outline();
    total += abs(max(p) - min(p)) + length(t.name);
  }
}
write("rounds " + string(rounds) + " checksum " + string(round(total)));
