# For programs on pinfold: `gdb -x pinfold.gdb PROGRAM`, or `source` it from ~/.gdbinit.

# The collector stops threads with this signal.
handle SIGPWR nostop noprint pass

define pinfold-census
  set $pinfold_text = ((const char *(*)(void)) gc_census_text)()
  pinfold-print-text
end
document pinfold-census
Count the reachable objects and their bytes by type. Nothing is collected or moved.
end

define pinfold-why
  set $pinfold_text = ((const char *(*)(const void *)) gc_why_alive)((const void *) ($arg0))
  pinfold-print-text
end
document pinfold-why
Show the path from a root to the object that an address points into: pinfold-why EXPRESSION
Put the expression in parentheses if it has spaces. Nothing is collected or moved.
end

define pinfold-print-text
  if $pinfold_text
    printf "%s", $pinfold_text
  else
    printf "%s\n", ((const char *(*)(void)) gc_last_error)()
  end
end
document pinfold-print-text
Print the answer of pinfold-census or pinfold-why again.
end
