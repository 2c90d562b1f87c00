# Strings, regular expressions, threads, fibers, fork, and extensions in C.
require "bigdecimal"
require "digest/sha2"
require "json"
require "yaml"
require "zlib"

PATTERNS = (0...40).map do |n|
  Regexp.new("(?<word>[a-f]+#{n})|é{#{n % 3 + 1}}|\\p{Greek}+", n % 2)
end

def digest_of(seed)
  random = Random.new(seed)
  titles = Enumerator.new do |out|
    loop { out << Array.new(random.rand(1..12)) { "#{random.rand(10**9).to_s(16)}éλ" } * " " }
  end
  shelf = {}
  digest = Digest::SHA256.new
  800.times do |round|
    title = titles.next
    shelf[round % 200] = { "title" => title, "price" => (BigDecimal(round) / 7).round(9).to_s }
    digest << title.gsub(PATTERNS[round % 40]) { |match| match.upcase } << title.encode("UTF-16LE")
    next unless (round % 250).zero?

    digest << Zlib.inflate(Zlib.deflate(JSON.generate(YAML.safe_load(YAML.dump(shelf)))))
    digest << eval("->(text) { text.bytes.pack('w*') + '#{round}' }").call(title)
  end
  digest << JSON.generate(Marshal.load(Marshal.dump(shelf)))
  digest.hexdigest
end

$stdout.sync = true
# Ruby loads some parts on first use, and threads must not race to do that.
puts digest_of(0)
puts (1..3).map { |seed| Thread.new { digest_of(seed) } }.map(&:value)
Process.wait(fork { puts digest_of(4) })
puts $?.exitstatus, `echo child`
