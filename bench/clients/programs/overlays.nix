{ scale }:
let
  inherit (builtins) attrValues concatStringsSep foldl' genList listToAttrs mapAttrs stringLength;
  mod = a: b: a - a / b * b;
  sum = foldl' (total: n: mod (total * 31 + n) 1000000007) 0;
  name = i: "package-${toString i}";
  fix = f: let self = f self; in self;

  base = seed: self: listToAttrs (genList (i: {
    name = name i;
    value = rec {
      version = "${toString (mod (i + seed) 13)}.${toString i}";
      inputs = if i < 4 then [ ] else genList (j: self.${name (mod (i * 7 + j * seed) i)}) 4;
      flags = map (input: "-l${input.version}") inputs;
      weight = sum (map (input: input.weight) inputs ++ [ (stringLength (toString flags)) ]);
    };
  }) 900);

  overlay = level: previous: self: mapAttrs (key: package: package // {
    description = concatStringsSep " " ([ key (toString level) ] ++ package.flags);
    weight = package.weight + level;
  }) (previous self);

  resolve = seed:
    let packages = fix (foldl' (f: level: overlay level f) (base seed) (genList (i: i) 6));
    in sum (map (p: p.weight + stringLength p.description) (attrValues packages));
in
{ sets = scale; checksum = sum (genList resolve scale); }
