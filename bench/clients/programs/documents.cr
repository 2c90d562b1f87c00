require "json"

# Checks, when it is finalized, that what it points at is still whole.
class Receipt
  def initialize(@id : Int32, @text : String)
  end

  def finalize
    abort "receipt #{@id} was damaged" unless @text.to_i == @id
  end
end

WRITERS = 50
per_writer = 12 * ENV["CLIENT_SCALE"].to_i
texts = Channel(String).new(16)
documents = Channel(JSON::Any).new(16)

WRITERS.times do |writer|
  spawn do
    # Only this fiber's stack holds its tags while the others run.
    tags = Array.new(12) { |i| "tag-#{(writer * 13 + i * i) % 97}" }
    per_writer.times do |i|
      id = writer * per_writer + i
      parts = Array.new(1 + id % 9) { |n| {name: tags[(id + n) % 12], sizes: [n, id % 31, i]} }
      texts.send({id: id, tags: tags.rotate(i)[0, 4], parts: parts}.to_json)
    end
  end
end

4.times { spawn { loop { documents.send(JSON.parse(texts.receive)) } } }

recent = Deque(JSON::Any).new
counts = Hash(String, Int64).new(0)
(WRITERS * per_writer).times do
  recent << documents.receive
  id = recent.last["id"].as_i
  Receipt.new(id, id.to_s) if id % 16 == 0
  document = recent.size > 4000 ? recent.shift : recent.last
  document["parts"].as_a.each do |part|
    counts[part["name"].as_s.upcase] += part["sizes"].as_a.sum(&.as_i)
  end
end
checksum = counts.to_a.sort.reduce(0_i64) { |sum, (_, n)| (sum * 31 + n) % 1_000_000_007 }
puts "tags #{counts.size} checksum #{checksum}"
