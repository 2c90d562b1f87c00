# An environment whose one variable takes some collections to evaluate. Nothing is built or fetched.
let
  row = n:
    builtins.listToAttrs (builtins.genList (i: { name = "k${toString i}"; value = i * n; }) 200);
  sum = builtins.foldl' builtins.add 0;
in
derivation {
  name = "shell";
  system = builtins.currentSystem;
  builder = "/bin/sh";
  total = sum (builtins.genList (n: sum (builtins.attrValues (row n))) 500);
  note = builtins.toFile "note" "from the store ";
}
