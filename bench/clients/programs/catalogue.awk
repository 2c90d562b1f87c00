function pick(n) {
    seed = (seed * 16807) % 2147483647
    return seed % n
}

function phrase(count,    text) {
    while (count-- > 0)
        text = text " " word[1 + pick(words)]
    return text
}

function table(depth,    row, column) {
    print "<table border=1>"
    for (row = 0; row < 4; row++) {
        print "<tr>"
        for (column = 0; column < 3; column++) {
            print "<td>"
            if (depth > 0 && pick(6) == 0)
                table(depth - 1)
            else if (pick(4) == 0)
                print "<ul><li>" phrase(2) "<li><b>" phrase(3) "</b></ul>"
            else
                print "<a href=\"#part" pick(sections) "\">" phrase(1) "</a>" phrase(pick(7))
        }
    }
    print "</table>"
}

BEGIN {
    seed = 42
    words = split("gate hurdle fleece ewe lamb crook pasture stile &amp; drover fold tup", word)
    print "<html><body>"
    for (section = 0; section < sections; section++) {
        print "<h2 id=part" section ">" phrase(3) "</h2><p>" phrase(80)
        table(1)
    }
    print "</body></html>"
}
