-- A table of some megabytes, an index, sorting and deleting.
PRAGMA temp_store = MEMORY;
CREATE TABLE words AS
    WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 20000)
    SELECT n, printf('%x-%.*c', n * 2654435761 % 1000003, n % 150, 'x') AS word FROM numbers;
CREATE INDEX by_word ON words(word);
SELECT count(*) AS words, sum(length(word)) AS letters, avg(n) AS mean FROM words;
SELECT substr(word, 1, 1) AS first, count(*) AS words FROM words GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 3;
DELETE FROM words WHERE n % 3;
SELECT substr(max(word), 1, 8) AS last FROM words;
