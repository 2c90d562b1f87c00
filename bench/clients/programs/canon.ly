\version "2.24.0"
#(define repeats (ceiling (/ (string->number (getenv "CLIENT_SCALE")) 50)))

theme = \relative {
  c'8( d e f) g4-. <e g c>4 | a16 g f e d8 f e4\p r |
  \tuplet 3/2 { g8 a b } c4~ c8 b16 a g8 f | e4\< d c2\! |
}

\header { tagline = ##f }
\new PianoStaff <<
  \new Staff { \repeat unfold #repeats \theme R1 }
  \new Staff { \clef bass R1 \transpose c g,, \repeat unfold #repeats \theme }
>>
